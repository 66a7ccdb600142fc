#pragma once

#include <functional>
#include <map>
#include <mutex>
#include <vector>

#include "agent/descriptions.h"
#include "agent/line.h"
#include "agent/stage.h"
#include "client/naming.h"
#include "client/posix_forms.h"

namespace hither::agent {

using wire::bytes_of;
using wire::room_of;

/// What all the requests to one agent share.
struct Context {
  client::Core& core;
  client::IdMap users;
  client::IdMap groups;
  bool read_only = false;
  Files& files;
  const StandIns& stand_ins;
  Descriptions& descriptions;
  Stage& stage;
  Failures& failures;
  std::function<Result<void>(client::Call&)> sync_client;

  /// A snapshot's own record says where its folder was, not where the snapshot is shown.
  std::mutex snapshots_mutex;
  std::map<InodeId, client::Naming> snapshots;
};

/// The process at the other end of a line.
struct Caller {
  pid_t process = 0;
  wire::Identity identity;
  std::vector<gid_t> groups;
  std::uint64_t earlier_failures = 0;

  [[nodiscard]] bool is_privileged() const { return identity.user == 0; }
};

struct Answer {
  std::int64_t value = 0;
  wire::Kind kind{};
  std::string data;
  Descriptor attached;
};

class Request final : public client::Call {
 public:
  Request(Context& shared, const Caller& from, const Line& line)
      : context(shared), core(shared.core), caller(from), line_(line) {}

  bool interrupted(bool any_signal) override { return any_signal ? line_.has_input() : line_.hung_up(); }

  /// EBADF unless the place is a description that is open as it asks.
  Result<DescriptionRef> description_at(const wire::Place& place) const {
    HITHER_ASSIGN(DescriptionRef found, context.descriptions.find(place.base));
    const bool is_enough = place.start != wire::Start::kOpenDescription || !found->is_path_only();
    return is_enough ? Result<DescriptionRef>(std::move(found)) : fail(EBADF);
  }
  Result<DescriptionRef> description() const { return description_at(head.place); }

  /// The data as a structure.
  template <typename Plain>
  Result<Plain> given() const {
    Plain plain{};
    return data.size() == sizeof plain && data.copy(room_of(plain).data(), sizeof plain) != 0
               ? Result<Plain>(plain)
               : fail(EINVAL);
  }

  Context& context;
  client::Core& core;
  const Caller& caller;
  wire::Request head;
  std::string_view path;
  std::string_view other_path;
  std::string_view data;
  Descriptor attached;

 private:
  const Line& line_;
};

/// One for each verb that is not about the line itself. wire::Verb says what they take and give.
namespace verbs {

Result<Answer> probe(Request& request);
Result<Answer> open(Request& request);
Result<Answer> make(Request& request);
Result<Answer> link(Request& request);
Result<Answer> remove(Request& request);
Result<Answer> rename(Request& request);
Result<Answer> read_link(Request& request);
Result<Answer> path_of(Request& request);
Result<Answer> enter(Request& request);
Result<Answer> stage(Request& request);
Result<Answer> find_socket(Request& request);

Result<Answer> stat(Request& request);
Result<Answer> access(Request& request);
Result<Answer> change(Request& request);
Result<Answer> space(Request& request);
Result<Answer> get_attribute(Request& request);
Result<Answer> list_attributes(Request& request);
Result<Answer> set_attribute(Request& request);  ///< And kRemoveAttribute.

Result<Answer> read(Request& request);
Result<Answer> write(Request& request);
Result<Answer> written(Request& request);
Result<Answer> seek(Request& request);
Result<Answer> list(Request& request);
Result<Answer> allocate(Request& request);
Result<Answer> copy(Request& request);
Result<Answer> sync(Request& request);
Result<Answer> sync_all(Request& request);

Result<Answer> identify(Request& request);
Result<Answer> get_flags(Request& request);
Result<Answer> set_flags(Request& request);
Result<Answer> expose(Request& request);
Result<Answer> refresh(Request& request);
Result<Answer> close(Request& request);

Result<Answer> lock(Request& request);
Result<Answer> lock_whole(Request& request);

}  // namespace verbs

inline Result<Answer> done(const Result<void>& outcome) {
  return outcome ? Result<Answer>(Answer()) : fail(outcome.error());
}

}  // namespace hither::agent
