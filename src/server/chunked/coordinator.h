#pragma once

#include <list>
#include <map>
#include <vector>

#include "server/chunked/chunk_store.h"
#include "server/chunked/errand.h"
#include "server/chunked/repairs.h"
#include "server/sessions/session_host.h"
#include "server/volume.h"

namespace hither::server {

/// The one writer of a volume: its sessions, leases, commits and commands.
///
/// A command needs no session. It is tried, undone if it read or changed what a lease still covers, and tried
/// again once that has been recalled.
///
/// It has no thread or clock of its own. Not thread-safe.
class Coordinator final : public SessionHost {
 public:
  /// Makes the volume if the store is empty.
  static Result<std::unique_ptr<Coordinator>> open(kv::Store& metadata, ChunkStore& chunks,
                                                   const VolumeOptions& options, Instant now);

  Coordinator(kv::Store& metadata, kv::Epoch epoch, ChunkStore& chunks, VolumeOptions options, Instant now);

  void disconnected(const Link& link) override;

  /// Adds to the index, and sends `reply` once that is durable.
  void index_chunks(const Pack& pack, const Link& link, net::Frame reply);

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
    std::vector<kv::Version> pinned;  ///< In order.

    /// In order. Those that are pinned only until the horizon passes them: the views of lapsed sessions, and
    /// what the work of revoked clients builds on.
    std::vector<kv::Version> yielding;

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

 private:
  struct PendingRecut {
    InodeId file{};
    Recut recut;
  };

  LeasedTree& tree() override { return tree_; }
  proto::Usage usage() override { return tree_.usage(); }
  [[nodiscard]] bool room_is_limited() const override { return tree_.quotas().has_limits(); }
  [[nodiscard]] bool has_errands() const override { return !errands_.empty(); }

  // coordinator.cpp
  Result<void> load();
  Result<void> dispatch(const Link& link, net::Frame& frame) override;
  void describe_space(proto::Vitals& vitals) override;
  Result<void> commit_group();
  void note_tick(const proto::Time& now);
  proto::Footprint footprint();
  [[nodiscard]] std::set<std::string> connected_clients() const;

  // key_swap.cpp
  Result<void> swap_key(const Link& link, const net::Frame& frame);

  // upkeep_steps.cpp
  bool try_swap(const PendingRecut& pending);
  void commit_quietly(const std::function<void()>& change);
  [[nodiscard]] std::vector<kv::Version> yielding_versions(const Session& session) const;
  void unpin_below_horizon(Session& session);

  // commits.cpp
  Result<void> commit(Session& session, net::Frame& frame) override;
  Result<void> check_new_numbers(const proto::Commit& batch);
  Result<void> store_carried_chunks(const proto::Commit& batch, std::string_view payload);
  Result<void> check_extents(const Session& session, proto::Commit& batch, proto::Committed& reply);
  Result<void> apply_batch(Session& session, const proto::Commit& batch, proto::Committed& reply,
                           ChangeNotes& notes);
  std::optional<proto::Inode> file_as_seen(Session& session, InodeId file, kv::Version version);
  bool try_reconcile(Session& session, Waiter& waiter) override;

  // budgets.cpp
  bool try_grant(Session& session, Waiter& waiter, const Needs& needs, const Needs& awaited) override;
  Result<bool> try_budget(Session& session, Waiter& waiter, proto::Grant& grant);
  bool may_spend_under(Session& session, QuotaId quota);
  void give_budget(Session& session, QuotaId quota, fs::Amount more, proto::Grant& grant);
  void offer_unlimited_budget(Session& session, const Needs& awaited, proto::Grant& grant);
  [[nodiscard]] fs::Amount unpromised(QuotaId quota) const;
  void note_budgets_under(QuotaId quota, Needs& needs) const;
  [[nodiscard]] std::vector<QuotaId> overdrawn_quotas() const;
  Result<void> spend(proto::Session& record, const Amounts& spent, bool recovering);
  Failure past_quota(QuotaId quota);
  bool try_rehome(InodeId stray);

  // views.cpp
  Result<View> choose_view(const proto::OpenSession& request, const Scope& scope) override;
  Result<void> check_view(Session& session) override;
  void note_base_version(Session& session) override;
  Result<void> grant_past(Session& session, const net::Frame& frame, const proto::Acquire& request) override;
  Result<void> check_kept(kv::Version version);
  const std::vector<kv::Version>& snapshot_versions();
  std::vector<kv::Version> held_versions();
  Places make_places();

  // errands.cpp
  Result<void> accept_command(const Link& link, const net::Frame& frame);
  void add_errand(Errand errand);
  void serve_errands(bool granting, Needs& awaited) override;
  bool try_errand(Errand& errand);
  Result<void> run_attempt(Attempt& attempt);
  bool keep_attempt(Errand& errand, Attempt& attempt);
  void answer(const Errand& errand, Result<proto::Outcome> outcome);
  void note_command(const Errand& errand, const Result<proto::Outcome>& outcome);

  /// Whether a clone is being built in this range of inode numbers.
  [[nodiscard]] bool is_staging(std::uint64_t range) const;

  // commands.cpp
  Result<void> carry_out(Attempt& attempt);
  Result<void> carry_out_on_folder(Attempt& attempt, InodeId folder);
  Result<void> restore_snapshot(Attempt& attempt, InodeId folder);
  Result<void> start_comparison(Attempt& attempt, InodeId folder);
  Result<void> clone(Attempt& attempt);
  Result<void> start_clone(Attempt& attempt, const Places::Name& name, QuotaId quota);
  Result<void> get_quotas(Attempt& attempt);
  Result<void> start_watch(Attempt& attempt);

  kv::Store& metadata_;
  ChunkStore& chunks_;
  ChunkIndex index_;
  Tree tree_;
  std::list<Errand> errands_;
  std::optional<std::vector<kv::Version>> snapshot_versions_;  // In order, once they have been read.
  std::map<Tree::SpanId, Instant> crumbled_;                   // With when each was last written.
  std::list<PendingRecut> recuts_;
  std::list<InodeId> strays_;
  std::int64_t last_tick_s_ = 0;

  // Of this group.
  std::vector<std::pair<Errand::Answer, Result<proto::Outcome>>> answers_;
  std::vector<std::function<void()>> audits_;  // Of the commands among them that changed something.
};

}  // namespace hither::server
