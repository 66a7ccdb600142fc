#pragma once

#include <list>
#include <map>
#include <unordered_map>
#include <variant>
#include <vector>

#include "server/chunked/chunk_store.h"
#include "server/chunked/errand.h"
#include "server/chunked/grant_builder.h"
#include "server/chunked/repairs.h"
#include "server/chunked/session.h"
#include "server/volume.h"

namespace hither::server {

/// Comes before anything is written, so that a volume from a newer release stays as it is.
Result<void> check_volume_format(kv::Store& metadata, const std::string& name);

/// The one writer of a volume: its sessions, leases, commits and commands.
///
/// It works in groups. The caller hands it frames, then calls finish_group(), which commits all that they
/// changed at once and only then sends the replies and recalls, in order. So a client never hears of
/// anything that is not durable, and sees grants and recalls in the order in which they were decided.
///
/// A request waits, first come first served, until all its leases are free, and gets them together. A
/// holder never needs a lease to answer a recall, so there is no deadlock.
///
/// A command needs no session. It is tried, undone if it read or changed what a lease still covers, and tried
/// again once that has been recalled.
///
/// It has no thread or clock of its own. Not thread-safe.
class Coordinator {
 public:
  /// Makes the volume if the store is empty.
  static Result<std::unique_ptr<Coordinator>> open(kv::Store& metadata, ChunkStore& chunks,
                                                   const VolumeOptions& options, Instant now);

  Coordinator(kv::Store& metadata, kv::Epoch epoch, ChunkStore& chunks, VolumeOptions options, Instant now);

  void begin_group(Instant now);

  /// A frame that breaks the protocol closes its connection.
  void handle(const Link& link, net::Frame frame);
  void disconnected(const Link& link);

  /// Adds to the index, and sends `reply` once that is durable.
  void index_chunks(const Pack& pack, const Link& link, net::Frame reply);

  /// Chunks have been moving for this enrolled client.
  void note_progress(const std::string& client, Instant when);

  /// After a failure nothing of the group has been sent, and this object is of no more use.
  Result<void> finish_group();

  /// A command of the operator's. The answer comes from a finish_group(), or never if that fails.
  void run(proto::Command command, const void* owner, Errand::Answer answer);
  void cancel(const void* owner);

  /// A job that is due for its work(), if there is one. It is then handed back.
  std::shared_ptr<Job> take_job();
  void finish_job(const std::shared_ptr<Job>& job);

  /// Of the last commit.
  [[nodiscard]] kv::Version version() const { return records_.version(); }

  struct RecutJob {
    InodeId file{};
    std::vector<Crumbs> rows;
    chunk::Compression compression{};
  };

  /// A crumbled span that has not been written to for a while, if there is one.
  std::optional<RecutJob> take_recut_job();

  /// Recalls the file's leases, and swaps the crumbs once no client has them in a manifest.
  void finish_recut(InodeId file, Recut recut);

  /// The volume as upkeep finds it. A version that is pinned later is among `pinned`, or from the horizon on.
  struct Standing {
    kv::Epoch epoch = 0;
    kv::Version latest = 0;
    proto::Volume volume;
    proto::Time now;
    std::vector<kv::Version> pinned;        ///< In order.
    std::vector<kv::Version> lapsed_views;  ///< In order. Pinned only until the horizon passes them.
    std::size_t absent_sessions = 0;
  };
  Standing standing();

  struct Horizon {
    kv::Version version = 0;
    proto::Time time;       ///< At which it was the latest.
    bool squeezed = false;  ///< It lies within the retention.
  };

  /// Never moves it back. Once this is durable, whatever the result does not keep may go.
  Standing advance_horizon(const Horizon& horizon);

  /// Never lowers either.
  void expire_events(kv::Version expired, kv::Version erased);

  /// Of sessions that have been away for that long. Returns how many.
  std::size_t give_up_unlinked_files(std::chrono::seconds absence, bool dry_run);

  /// Erases some rows of a clone that was abandoned. False once there is no more to do.
  bool sweep_staged_range(std::uint64_t range);

  /// For rows of the queue. Adds what it did to the report.
  void collect_chunks(std::span<const std::string> queued, const Keeping& keeping,
                      proto::CollectReport& report);

  /// Erases ticks, changes or receipts.
  void forget(std::span<const std::string> keys);
  void repair(const Repairs& repairs);
  ChunkIndex& index() { return index_; }

  void configure(const VolumeSettings& settings);
  VolumeSummary summary();

  /// Whether a clone is being built in this range of inode numbers.
  [[nodiscard]] bool is_staging(std::uint64_t range) const;

 private:
  using PinList = google::protobuf::RepeatedPtrField<proto::Pin>;

  struct Waiter {
    SessionId session{};
    net::Frame frame;
    std::variant<proto::Acquire, proto::Commit> request;
    Needs found_needs;  ///< What attempts at the commit turned out to change, or the budgets to take back.
    proto::Committed reply;          ///< What was known of the commit before that.
    std::optional<Barrier> barrier;  ///< Before a budget is refused.
  };

  struct PendingRecut {
    InodeId file{};
    Recut recut;
  };

  // coordinator.cpp
  Result<void> load();
  Result<void> dispatch(const Link& link, net::Frame& frame);
  Result<void> greet(const Link& link, const net::Frame& frame);
  Result<void> commit_group();
  void note_tick(const proto::Time& now);
  [[nodiscard]] proto::Time time_now() const;
  proto::Footprint footprint();
  [[nodiscard]] std::set<std::string> connected_clients() const;
  void send(const Link& link, net::Frame frame);
  void hang_up(const Link& link);

  // key_swap.cpp
  Result<void> swap_key(const Link& link, const net::Frame& frame);

  // upkeep_steps.cpp
  bool try_swap(const PendingRecut& pending);
  void commit_quietly(const std::function<void()>& change);

  // sessions.cpp
  Result<void> open_session(const Link& link, const net::Frame& frame);
  Result<Session*> find_or_add_session(const proto::OpenSession& request);
  void reassert_pins(Session& session, const PinList& pins, proto::SessionOpened& reply);
  proto::Vitals renew(Session& session);
  Result<void> finish_recovery(Session& session, const net::Frame& frame);
  void end_session(Session& session);
  void lapse_silent_sessions();
  void note_base_version(Session& session);
  void unbind(Session& session);
  void save(const Session& session);
  void save_volume();

  // leasing.cpp
  Result<void> enqueue(Waiter waiter);
  Result<void> release(Session& session, const proto::Release& release);
  static Result<void> check_pins(const PinList& pins);
  void serve_waiters();
  bool try_grant(Session& session, Waiter& waiter, const Needs& needs, const Needs& awaited);
  bool clear_way(const Session* asker, const Needs& needs, const Needs& awaited);
  bool clear_holder(const Session* asker, InodeId inode, const LeaseTable::Holder& holder, LeaseMode mode);
  void dispossess(Session& session);
  void break_lapsed_locks(SessionId asker, InodeId inode);
  void drop_pin(SessionId session, InodeId inode);
  void recall_from_others(SessionId session, InodeId inode);
  void recall(SessionId holder, InodeId inode, LeaseMode limit);
  void add_recall(SessionId session, InodeId inode);
  void send_recalls();

  // commits.cpp
  Result<void> commit(Session& session, net::Frame& frame);
  Result<void> check_batch(const Session& session, const proto::Commit& batch);
  Result<void> store_carried_chunks(const proto::Commit& batch, std::string_view payload);
  Result<void> check_extents(const Session& session, proto::Commit& batch, proto::Committed& reply);
  Result<void> check_leases(const Session& session, const proto::Commit& batch);
  Result<void> apply_batch(Session& session, const proto::Commit& batch, proto::Committed& reply);
  bool try_reconcile(Session& session, Waiter& waiter);
  void acknowledge(Session& session, const net::Frame& frame, const proto::Commit& batch,
                   proto::Committed reply);

  // budgets.cpp
  Result<bool> try_budget(Session& session, Waiter& waiter, proto::Grant& grant);
  void give_budget(Session& session, QuotaId quota, fs::Amount more, proto::Grant& grant);
  void offer_unlimited_budget(Session& session, const Needs& awaited, proto::Grant& grant);
  [[nodiscard]] fs::Amount unpromised(QuotaId quota) const;
  void note_budgets_under(QuotaId quota, Needs& needs) const;
  [[nodiscard]] std::vector<QuotaId> overdrawn_quotas() const;
  Result<void> spend(proto::Session& record, const Amounts& spent, bool recovering);
  Failure past_quota(QuotaId quota);
  bool try_rehome(InodeId stray);

  // barriers.cpp
  Barrier raise_barrier(bool for_room);
  bool has_passed(std::optional<Barrier>& barrier, bool for_room);
  [[nodiscard]] bool may_have_unsent_work(const Session& session) const;
  void ask_to_flush(const Session& session);
  static Result<void> note_flush(Session& session, const net::Frame& frame);

  // views.cpp
  Result<Spot> choose_view(const proto::OpenSession& request);
  Result<void> check_view(Session& session);
  Result<void> grant_past(Session& session, const net::Frame& frame, const proto::Acquire& request);
  Result<void> check_kept(kv::Version version);
  const std::vector<kv::Version>& snapshot_versions();
  std::vector<kv::Version> held_versions();
  Places make_places();

  // errands.cpp
  Result<void> accept_command(const Link& link, const net::Frame& frame);
  void add_errand(Errand errand);
  void serve_errands(bool granting, Needs& awaited);
  bool try_errand(Errand& errand);
  Result<void> run_attempt(Attempt& attempt);
  bool keep_attempt(Errand& errand, Attempt& attempt);
  void answer(const Errand& errand, Result<proto::Outcome> outcome);

  // commands.cpp
  Result<void> carry_out(Attempt& attempt);
  Result<void> carry_out_on_folder(Attempt& attempt, InodeId folder);
  Result<void> restore_snapshot(Attempt& attempt, InodeId folder);
  Result<void> start_comparison(Attempt& attempt, InodeId folder);
  Result<void> clone(Attempt& attempt);
  Result<void> start_clone(Attempt& attempt, InodeId directory, QuotaId quota);
  Result<void> start_watch(Attempt& attempt);

  kv::Store& metadata_;
  VolumeOptions options_;
  ChunkStore& chunks_;
  Records records_;
  ChunkIndex index_;
  Tree tree_;
  proto::Volume volume_;
  LeaseTable leases_;
  std::map<SessionId, Session> sessions_;
  std::unordered_map<const net::Connection*, SessionId> bound_;
  std::unordered_map<const net::Connection*, std::string> greeted_;  // With their clients.
  std::list<Waiter> waiters_;
  std::list<Errand> errands_;
  std::uint64_t flush_rounds_ = 0;
  std::optional<std::vector<kv::Version>> snapshot_versions_;  // In order, once they have been read.
  std::map<Tree::SpanId, Instant> crumbled_;                   // With when each was last written.
  std::list<PendingRecut> recuts_;
  std::list<InodeId> strays_;
  Instant now_;
  std::int64_t last_tick_s_ = 0;

  // Of this group.
  std::map<SessionId, proto::Recall> recalls_;
  std::vector<std::pair<Link, std::optional<net::Frame>>> outgoing_;  // No frame means: close.
  std::vector<std::pair<Errand::Answer, Result<proto::Outcome>>> answers_;
};

}  // namespace hither::server
