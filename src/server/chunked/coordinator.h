#pragma once

#include <list>
#include <map>
#include <unordered_map>
#include <variant>
#include <vector>

#include "server/chunked/chunk_store.h"
#include "server/chunked/grant_builder.h"
#include "server/chunked/repairs.h"
#include "server/chunked/session.h"
#include "server/volume.h"

namespace hither::server {

/// Comes before anything is written, so that a volume from a newer release stays as it is.
Result<void> check_volume_format(kv::Store& metadata, const std::string& name);

/// The one writer of a volume: its sessions, leases and commits.
///
/// It works in groups. The caller hands it frames, then calls finish_group(), which commits all that they
/// changed at once and only then sends the replies and recalls, in order. So a client never hears of
/// anything that is not durable, and sees grants and recalls in the order in which they were decided.
///
/// A request waits, first come first served, until all its leases are free, and gets them together. A
/// holder never needs a lease to answer a recall, so there is no deadlock.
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

  struct RecutJob {
    InodeId file{};
    std::vector<Crumbs> rows;
    chunk::Compression compression{};
  };

  /// A crumbled span that has not been written to for a while, if there is one.
  std::optional<RecutJob> take_recut_job();

  /// Recalls the file's leases, and swaps the crumbs once no client has them in a manifest.
  void finish_recut(InodeId file, Recut recut);

  /// The volume as upkeep finds it. A version that is pinned later is never an earlier one than `latest`.
  struct Standing {
    kv::Epoch epoch = 0;
    kv::Version latest = 0;
    std::vector<kv::Version> pinned;
    std::size_t absent_sessions = 0;
    std::int64_t wall_s = 0;
  };
  Standing standing();

  /// Of sessions that have been away for that long. Returns how many.
  std::size_t give_up_unlinked_files(std::chrono::seconds absence, bool dry_run);

  /// For rows of the queue. Adds what it did to the report.
  void collect_chunks(std::span<const std::string> queued, const kv::Kept& kept,
                      proto::CollectReport& report);
  void forget_ticks(std::span<const std::string> keys);
  void repair(const Repairs& repairs);
  ChunkIndex& index() { return index_; }

  void set_compression(chunk::Compression compression);
  [[nodiscard]] VolumeSummary summary() const;

 private:
  using PinList = google::protobuf::RepeatedPtrField<proto::Pin>;

  struct Waiter {
    SessionId session{};
    net::Frame frame;
    std::variant<proto::Acquire, proto::Commit> request;
    Needs commit_needs;      ///< What the last attempt at the commit turned out to change.
    proto::Committed reply;  ///< What was known of it before that.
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
  void send(const Link& link, net::Frame frame);
  void hang_up(const Link& link);

  // upkeep_steps.cpp
  bool try_swap(const PendingRecut& pending);
  void note_tick();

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
  bool clear_way(Session& session, const Needs& needs, const Needs& awaited);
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
  Result<void> check_extents(proto::Commit& batch, proto::Committed& reply);
  Result<void> check_leases(const Session& session, const proto::Commit& batch);
  bool try_reconcile(Session& session, Waiter& waiter);
  void acknowledge(Session& session, const net::Frame& frame, const proto::Commit& batch,
                   proto::Committed reply);

  VolumeOptions options_;
  ChunkStore& chunks_;
  Records records_;
  ChunkIndex index_;
  Tree tree_;
  proto::Volume volume_;
  LeaseTable leases_;
  std::map<SessionId, Session> sessions_;
  std::unordered_map<const net::Connection*, SessionId> bound_;
  std::list<Waiter> waiters_;
  std::map<Tree::SpanId, Instant> crumbled_;  // With when each was last written.
  std::list<PendingRecut> recuts_;
  Instant now_;
  std::int64_t last_tick_s_ = 0;

  // Of this group.
  std::map<SessionId, proto::Recall> recalls_;
  std::vector<std::pair<Link, std::optional<net::Frame>>> outgoing_;  // No frame means: close.
};

}  // namespace hither::server
