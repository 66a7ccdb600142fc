#pragma once

#include "proto/commands.pb.h"
#include "server/exported/folder_tree.h"
#include "server/sessions/reconciler.h"
#include "server/sessions/session_host.h"

namespace hither::server {

/// The answer to whatever needs the history that an export does not keep.
Failure export_has_no(std::string_view what);

/// The sessions, leases and commits of an exported folder. Each group of batches is synced once, and then
/// acknowledged. It has no thread or clock of its own. Not thread-safe.
class ExportHost final : public SessionHost {
 public:
  struct Parts {
    kv::Store& metadata;
    const Folder& folder;
    Spool& spool;
  };

  static Result<std::unique_ptr<ExportHost>> open(const Parts& parts, const VolumeOptions& options,
                                                  Instant now);

  ExportHost(const Parts& parts, kv::Epoch epoch, Trail trail, VolumeOptions options, Instant now);

  /// Takes in what others have done to the folder. Leases are recalled when the group is finished.
  void catch_up() { tree_.mirror().catch_up(now_); }

  /// After a failure nothing of the group has been sent, and this object is of no more use.
  Result<void> finish_group();

  void disconnected(const Link& link) override;

  using Answer = std::function<void(Result<proto::Outcome>)>;

  /// The answer comes from a finish_group(), or never if that fails.
  void run(proto::Command command, const void* owner, Answer answer,
           std::optional<Asker> asker = std::nullopt);
  void cancel(const void* owner);

  Result<Descriptor> open_to_read(const net::Peer& peer, InodeId file);

  void set_compression(chunk::Compression compression);
  VolumeSummary summary();

 private:
  struct Errand {
    proto::Command command;
    const void* owner = nullptr;  ///< Null once it is cancelled.
    Answer answer;
    std::optional<Asker> asker;  ///< None for the operator.
    Needs needs;
    std::optional<Barrier> barrier;
  };

  // export_host.cpp
  LeasedTree& tree() override { return tree_; }
  proto::Usage usage() override;
  void describe_space(proto::Vitals& vitals) override;
  Result<void> complete_greeting(const net::Peer& peer, const proto::Greet& request,
                                 proto::Greeting& greeting) override;
  bool try_grant(Session& session, Waiter& waiter, const Needs& needs, const Needs& awaited) override;
  Result<View> choose_view(const proto::OpenSession& request, const Scope& scope) override;
  Result<void> grant_past(Session& session, const net::Frame& frame, const proto::Acquire& request) override;
  void note_base_version(Session& session) override { save(session); }
  void recall_changed();
  bool may_read(const net::Peer& peer, InodeId file);
  Result<void> commit_group();

  // export_commits.cpp
  Result<void> commit(Session& session, net::Frame& frame) override;
  bool try_reconcile(Session& session, Waiter& waiter) override;
  Result<void> apply_batch(Session& session, const net::Frame& frame, const proto::Commit& batch);
  Result<std::optional<std::string>> apply_once(Session& session, const proto::Commit& batch,
                                                const proto::Operation& operation, Reconciler& reconciler);
  void note_leases_of(Session& session, const proto::Operation& operation);

  // export_commands.cpp
  Result<void> dispatch(const Link& link, net::Frame& frame) override;
  [[nodiscard]] bool has_errands() const override { return !errands_.empty(); }
  void serve_errands(bool granting, Needs& awaited) override;
  std::optional<Result<proto::Outcome>> try_errand(Errand& errand);
  Result<proto::Outcome> describe_place(const Errand& errand);

  const Folder& folder_;
  Spool& spool_;
  FolderTree tree_;
  std::list<Errand> errands_;
  Instant next_trim_;

  // Of this group.
  std::vector<std::pair<Answer, Result<proto::Outcome>>> answers_;
};

}  // namespace hither::server
