#pragma once

#include <fcntl.h>

#include <map>
#include <memory>
#include <mutex>
#include <optional>
#include <unordered_map>

#include "agent/failures.h"
#include "agent/files.h"
#include "agent/stand_ins.h"

namespace hither::agent {

/// An open file description: what one open made, however many descriptors and processes share it.
struct Description {
  [[nodiscard]] bool is_path_only() const { return (flags & O_PATH) != 0; }
  [[nodiscard]] bool may_read() const { return (flags & O_ACCMODE) % 2 == 0 && !is_path_only(); }
  [[nodiscard]] wire::Kind kind(bool as_token) const;
  [[nodiscard]] bool may_write() const {
    return (flags & O_ACCMODE) == O_WRONLY || (flags & O_ACCMODE) == O_RDWR;
  }

  /// Only for one that has a `file`.
  [[nodiscard]] Access access(client::Core& core, client::Call& call) const {
    return {core, call, inode, handle, clears_setid};
  }

  // Constant once it has been added.
  std::uint64_t number = 0;
  InodeId inode{};
  mode_t type = 0;
  std::shared_ptr<File> file;  ///< Of a regular file, unless opened with O_PATH.
  client::HandleId handle{};   ///< With `file`.
  bool clears_setid = false;
  bool writes_through = false;

  std::atomic<int> flags = 0;
  std::atomic<bool> has_locked = false;
  std::atomic<bool> is_exposed = false;

  /// A copy that grows while the file is read from its start.
  struct Copy {
    std::unique_ptr<Shadow> shadow;
    client::Attributes seen;
  };

  std::mutex mutex;  ///< Comes before the file's.
  std::uint64_t offset = 0;
  Copy copy;
  bool has_token = false;
  bool has_ended = false;
  std::shared_ptr<Exposure> exposure;
  Descriptor exposed;          ///< While a token is open too, which then shares its offset.
  Descriptor directory_locks;  ///< A description of a local file that stands for a directory in flock.
};

using DescriptionRef = std::shared_ptr<Description>;

/// The descriptions that programs have open. They close them without a word when they exit, so the kernel is
/// asked which are left. Thread-safe.
class Descriptions {
 public:
  /// `background` is the call on which handles are released.
  Descriptions(client::Core& core, client::Call& background, Files& files, const StandIns& stand_ins,
               wire::Bulletin& bulletin, Failures& failures, std::string rescue_folder);

  /// Takes over the client's handle, if there is one, until the last reference goes.
  DescriptionRef make(const client::Attributes& file, int flags, std::optional<client::HandleId> handle);

  /// Returns its first descriptor.
  Result<Descriptor> add(client::Call& call, const DescriptionRef& description, bool exposed);

  /// Returns a descriptor of the shadow for a caller that has a token, and none if no token is open.
  Result<Descriptor> expose(client::Call& call, Description& description);

  /// EBADF if it has ended, and ENOTCONN if it was an earlier agent's.
  Result<DescriptionRef> find(std::uint64_t number);

  /// EBADF if it is not this agent's.
  Result<DescriptionRef> identify(const Descriptor& unknown);

  /// The record locks of `process`, unless that is 0, are to go when it exits.
  void note_lock(const DescriptionRef& description, pid_t process);

  /// A process has closed a descriptor. Fails if what was written cannot be taken in.
  Result<void> close(client::Call& call, const DescriptionRef& description, pid_t process);

  /// Ends the descriptions that are closed and the locks of processes that have exited. With
  /// `only_unsettled`, it skips those whose end nobody could notice.
  void sweep(client::Call& call, bool only_unsettled);

  /// Ends them all, open or not.
  void end_all(client::Call& call);

  [[nodiscard]] bool empty();

  /// After the inode may have lost its last name.
  void forget_if_unused(InodeId inode);

 private:
  struct Locker {
    DescriptionRef description;
    Descriptor exit_event;
  };

  Result<Descriptor> expose_locked(client::Call& call, Description& description);
  bool is_open(Description& description) const;
  void end(client::Call& call, const DescriptionRef& description, bool even_if_open);  // With its mutex.
  void rescue(client::Call& call, const Description& description, const Error& cause);
  void release(const Description& description);
  void drop_lockers(client::Call& call, const std::function<bool(pid_t, const Locker&)>& is_over);
  std::vector<DescriptionRef> all();

  client::Core& core_;
  client::Call& background_;
  Files& files_;
  const StandIns& stand_ins_;
  wire::Bulletin& bulletin_;
  Failures& failures_;
  const std::string rescue_folder_;
  const std::uint64_t first_number_;
  std::atomic<std::uint64_t> last_number_ = first_number_;

  std::mutex mutex_;
  std::unordered_map<std::uint64_t, DescriptionRef> descriptions_;
  std::unordered_map<InodeId, std::size_t> counts_;
  std::map<std::pair<InodeId, pid_t>, std::shared_ptr<Locker>> lockers_;
};

}  // namespace hither::agent
