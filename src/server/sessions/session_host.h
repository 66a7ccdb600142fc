#pragma once

#include <list>
#include <map>
#include <unordered_map>
#include <variant>
#include <vector>

#include "metrics/instruments.h"
#include "server/sessions/change_notes.h"
#include "server/sessions/grant_builder.h"
#include "server/sessions/session.h"
#include "server/volume.h"

namespace hither::server {

class Reconciler;

/// Comes before anything is written, so that a volume from a newer release stays as it is.
Result<void> check_volume_format(kv::Store& metadata, const std::string& name);

/// Who has sent a command.
struct Asker {
  net::Peer peer;
  InodeId top = kNoInode;  ///< That of its session, if it has one.
};

void add_conflict(proto::Committed& reply, const proto::Operation& operation, std::string message);

/// What a session in recovery must have to itself before the operation is tried. Even one that fails must
/// have met the others' latest state.
void add_needs_of(Needs& needs, const proto::Operation& operation);

/// The sessions and leases of a volume. What holds its files is left to a subclass.
///
/// It works in groups. The caller hands it frames, then has the subclass finish the group, which commits all
/// that they changed at once and only then sends the replies and recalls, in order. So a client never hears
/// of anything that is not durable, and sees grants and recalls in the order in which they were decided.
///
/// A request waits, first come first served, until all its leases are free, and gets them together. A
/// holder never needs a lease to answer a recall, so there is no deadlock.
///
/// It has no thread or clock of its own. Not thread-safe.
class SessionHost {
 public:
  SessionHost(const SessionHost&) = delete;
  SessionHost& operator=(const SessionHost&) = delete;
  virtual ~SessionHost() = default;

  void begin_group(Instant now);

  /// A frame that breaks the protocol closes its connection.
  void handle(const Link& link, net::Frame frame);
  virtual void disconnected(const Link& link);

  /// Chunks have been moving for this enrolled client.
  void note_progress(const std::string& client, Instant when);

  /// As in Volume.
  void list_clients(proto::VolumeReply& reply);
  void release_client(const std::string& client, bool for_good);

 protected:
  using Stopwatch = std::chrono::steady_clock;

  struct Waiter {
    SessionId session{};
    net::Frame frame;
    std::variant<proto::Acquire, proto::Commit> request;
    Needs found_needs;  ///< What attempts at the commit turned out to change, or the budgets to take back.
    proto::Committed reply;          ///< What was known of the commit before that.
    std::optional<Barrier> barrier;  ///< Before a budget is refused.
    Stopwatch::time_point since;
  };

  /// What a session shows. Version 0 is the present.
  struct View {
    kv::Version version = 0;
    InodeId top = kRootInode;
  };

  SessionHost(kv::Store& metadata, kv::Epoch epoch, VolumeOptions options, Instant now);

  virtual LeasedTree& tree() = 0;
  virtual proto::Usage usage() = 0;
  virtual void describe_space(proto::Vitals& vitals) = 0;
  [[nodiscard]] virtual bool room_is_limited() const { return false; }

  /// May also refuse the client.
  virtual Result<void> complete_greeting(const net::Peer& /*peer*/, const proto::Greet& /*request*/,
                                         proto::Greeting& /*greeting*/) {
    return {};
  }

  /// Applies a batch, or queues it for try_reconcile().
  virtual Result<void> commit(Session& session, net::Frame& frame) = 0;

  // Each is true once it has answered the waiter. The batch is the session's next, and `awaited` is what
  // earlier requests wait for.
  virtual bool try_reconcile(Session& session, Waiter& waiter) = 0;
  virtual bool try_grant(Session& session, Waiter& waiter, const Needs& needs, const Needs& awaited) = 0;

  // Commands, which go before the waiters.
  [[nodiscard]] virtual bool has_errands() const = 0;
  virtual void serve_errands(bool granting, Needs& awaited) = 0;

  // The past.
  virtual Result<View> choose_view(const proto::OpenSession& request, const Scope& scope) = 0;
  virtual Result<void> grant_past(Session& session, const net::Frame& frame,
                                  const proto::Acquire& request) = 0;
  virtual Result<void> check_view(Session& /*session*/) { return {}; }

  /// The session's unsent work may build on the volume as it is now.
  virtual void note_base_version(Session& session) = 0;

  // session_host.cpp

  /// False for an empty store. The volume's record has then been begun, and is yet to be saved.
  bool load_volume();
  void load_sessions();
  virtual Result<void> dispatch(const Link& link, net::Frame& frame);
  [[nodiscard]] proto::Time time_now() const;
  void send(const Link& link, net::Frame frame);
  void hang_up(const Link& link);

  /// Once the group is durable.
  void send_outgoing();

  // sessions.cpp
  void lapse_silent_sessions();
  void save(const Session& session);
  void save_volume();

  // leasing.cpp
  Result<void> enqueue(Waiter waiter);
  void serve_waiters();
  bool clear_way(const Session* asker, const Needs& needs, const Needs& awaited);
  void dispossess(Session& session);
  void drop_pin(SessionId session, InodeId inode);
  void recall_from_others(SessionId session, InodeId inode);
  void recall(SessionId holder, InodeId inode, LeaseMode limit);
  void send_recalls();

  // batches.cpp
  Result<proto::Commit> read_batch(const Session& session, const net::Frame& frame);
  Result<void> check_leases(const Session& session, const proto::Commit& batch);
  void acknowledge(Session& session, const net::Frame& frame, const proto::Commit& batch,
                   proto::Committed reply, std::vector<ChangeNote> notes);
  void record_when_durable(const Session& session, std::vector<ChangeNote> notes);

  /// Leases what a batch in recovery changes. The way must be clear.
  void regain(Session& session, const Needs& needs);

  // permits.cpp
  Needs needs_for(Session& session, const proto::Acquire& request);
  proto::Grant grant_for(Session& session, const proto::Acquire& request, const Needs& needs,
                         const Needs& awaited);
  proto::Grant grant_from_past(LeasedTree& past, Session& session, const proto::Acquire& request);

  /// Just before it is applied.
  Result<void> check_permitted(Session& session, const proto::Operation& operation);

  /// Holds all that it does to the session's permit, which must not change meanwhile.
  void confine(Reconciler& reconciler, Session& session);

  /// For an inode that may have lost a name, or got another.
  void note_move(InodeId inode);

  [[nodiscard]] Asker asker_on(const Link& link) const;
  Result<Scope> scope_of(const Asker& asker);
  [[nodiscard]] audit::Recorder audit_of(const net::Peer& peer) const;
  std::string path_for_audit(InodeId inode);
  static void note_denial(const audit::Recorder& audit, audit::Event event, std::string_view path,
                          const Error& refusal);

  // barriers.cpp
  bool has_passed(std::optional<Barrier>& barrier, bool for_room);

  VolumeOptions options_;
  Records records_;
  proto::Volume volume_;
  LeaseTable leases_;
  std::map<SessionId, Session> sessions_;
  std::unordered_map<const net::Connection*, SessionId> bound_;
  std::unordered_map<const net::Connection*, net::Peer> greeted_;
  std::list<Waiter> waiters_;
  Instant now_;

 private:
  using PinList = google::protobuf::RepeatedPtrField<proto::Pin>;

  struct Outgoing {
    Link link;
    std::optional<net::Frame> frame;  ///< None means: close.
    Stopwatch::time_point since;
  };

  Result<void> greet(const Link& link, const net::Frame& frame);

  Result<void> open_session(const Link& link, const net::Frame& frame);
  Result<Session*> find_or_add_session(const proto::OpenSession& request, const net::Peer& peer);
  void name_in_audit(Session& session) const;
  void reassert_pins(Session& session, const PinList& pins, proto::SessionOpened& reply);
  proto::Vitals renew(Session& session);
  Result<void> finish_recovery(Session& session, const net::Frame& frame);
  void lapse(Session& session);
  void end_session(Session& session);
  void unbind(Session& session);

  Result<void> release(Session& session, const proto::Release& release);
  static Result<void> check_pins(const PinList& pins);
  bool clear_holder(const Session* asker, InodeId inode, const LeaseTable::Holder& holder, LeaseMode mode);
  void break_lapsed_locks(SessionId asker, InodeId inode);
  void add_recall(SessionId session, InodeId inode);

  Result<void> check_batch(const Session& session, const proto::Commit& batch);
  bool try_queued_batch(Session& session, Waiter& waiter);

  Result<Scope> scope_for(const Session& session, const net::Peer& peer);
  void admit(Session& session, const net::Peer& peer, Scope scope);
  std::unique_ptr<Reach> make_reach(const Session& session);
  Result<void> check_wants(Session& session, const proto::Acquire& request);
  bool may_pin(Session& session, InodeId inode);
  Result<void> hear_of_refusal(Session& session, const net::Frame& frame);
  void review_permits();
  void renew_permit(Session& session, Warden::Book former_book);

  Barrier raise_barrier(bool for_room);
  [[nodiscard]] bool may_have_unsent_work(const Session& session) const;
  void ask_to_flush(const Session& session);
  static Result<void> note_flush(Session& session, const net::Frame& frame);

  std::uint64_t flush_rounds_;
  Warden::Book book_;
  metrics::Gauge::Share sessions_counted_;
  metrics::Gauge::Share leases_counted_;

  // Of this group.
  std::map<SessionId, proto::Recall> recalls_;
  std::vector<Outgoing> outgoing_;
  std::vector<std::pair<audit::Recorder, std::vector<ChangeNote>>> changes_;
  Stopwatch::time_point serving_since_;  // When the request in hand was first taken up.
};

}  // namespace hither::server
