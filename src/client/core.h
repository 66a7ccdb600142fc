#pragma once

#include <condition_variable>
#include <deque>
#include <mutex>
#include <set>
#include <thread>

#include "client/budgets.h"
#include "client/channel.h"
#include "client/fetcher.h"
#include "client/front_cache.h"
#include "client/guess_budget.h"
#include "client/journal.h"
#include "client/neighbours.h"
#include "client/node_cache.h"
#include "client/open_files.h"
#include "client/outbox.h"
#include "client/past_numbers.h"
#include "client/status.h"

namespace hither::client {

using Lock = std::unique_lock<std::mutex>;

/// Works out a call's price from the cache, once its wants are satisfied.
using Pricing = std::function<Price()>;

/// Whether removing files may cure it.
inline bool is_lack_of_room(const Error& error) { return error.code == ENOSPC || error.code == EDQUOT; }

/// The state of one session, private to src/client, shared by programs' calls and four kinds of thread:
///
///   the keeper    connects, reconnects and sends heartbeats     (keeper.cpp)
///   the sender    commits the outbox in batches                 (sender.cpp)
///   uploaders     cut large runs and upload their chunks        (uploader.cpp)
///   the returner  gives leases back, flushes, ends a recovery   (returner.cpp)
///
/// One mutex guards it all. It is held while the journal is appended to, and never across the network, a
/// chunk cache or the front cache. The network thread applies grants and recalls in the server's order.
/// Lock order: `front_mutex`, then `mutex`, then that of a channel.
struct Core {
  Core(net::Dial dial_server, Options chosen, std::string session_secret);
  Core(const Core&) = delete;
  Core& operator=(const Core&) = delete;
  ~Core();

  /// Before start().
  void use_key(VolumeKey volume_key);

  /// Waits until `done()`, which is checked whenever `changed` is notified.
  template <typename Predicate>
  Result<void> wait(Lock& lock, Call& call, Predicate done, bool any_signal = false) {
    while (!done()) {
      if (fatal) {
        return fail(*fatal);
      }
      call.will_block();
      changed.wait_for(lock, Call::kPollInterval);
      if (!done() && call.interrupted(any_signal)) {
        return fail(EINTR, "interrupted");
      }
    }
    return {};
  }

  /// Returns with the wants satisfied and a budget for the price, under leases that may be trusted, for as
  /// long as the lock is held. The wants are all of one version. EROFS for an exclusive one on the past or a
  /// shelf.
  Result<void> ensure(Lock& lock, Call& call, std::span<const Want> wants, const Pricing& pricing = {});
  Result<void> ensure(Lock& lock, Call& call, const Want& want, const Pricing& pricing = {}) {
    return ensure(lock, call, {&want, 1}, pricing);
  }

  /// Slows a writer down to the link's pace. Comes before ensure(), since it may let go of the lock.
  Result<void> wait_for_room(Lock& lock, Call& call, bool adds_bytes = false);

  /// Journals an operation whose wants are satisfied, applies it to the cache, and queues it. A full disk
  /// does not stop a removal while the server is in reach: its record is then owed to the journal.
  Result<void> submit(Outbox::Entry entry, std::string_view data = {});

  /// Ends every changing call, with the lock held since ensure(). With `write_through` it lets go of the lock
  /// until the server has applied or refused the call's changes, which all touch this inode.
  Result<void> confirm(Lock& lock, Call& call, InodeId inode);

  /// Gives up a change that is not on its way, and fails the call that waits for it. False, and no effect,
  /// for a change that was acknowledged to its program.
  bool refuse(Change& change, const Error& error);

  /// Pays the journal what it is owed, which must come before any later record.
  Result<void> settle_journal();

  /// Waits until the server has the inode's changes so far, or all changes for kNoInode.
  Result<void> flush(Lock& lock, Call& call, InodeId inode);

  /// Has the sender go at once.
  void hurry();

  /// Finishes the changes that the server has committed.
  void acknowledge(std::uint64_t batch);
  void note_conflict(const proto::Conflict& conflict);
  void note_send_failure(const Error& error);
  void erase_if_unneeded(InodeId inode);

  /// False if there is no connection. `on_reply` runs under the lock.
  bool request(net::Frame frame, std::function<void(Result<net::Frame>)> on_reply);

  /// Sends a frame that gets no reply, if there is a connection.
  void tell(net::Frame frame) const;

  /// Has the keeper make a new connection, on which both sides agree again on what has been applied.
  void disconnect();

  /// For when the cache has turned out to differ from the server's state.
  void begin_recovery();

  /// Fails the transfers of chunks, now and later. Not under the lock.
  void stop_bulk() {
    std::call_once(bulk_stopped, [this] { bulk.stop(); });
  }

  [[nodiscard]] chunk::Compression compression() const {
    return chunk::compression_numbered(vitals.compression()).value_or(chunk::Compression::kNone);
  }
  [[nodiscard]] bool trusts_leases() const { return !recovering && BootClock::now() < valid_until; }

  const net::Dial dial;
  const Options options;
  const std::string secret;
  const SessionId session;
  VolumeKey key;  ///< Constant once the threads run.

  std::mutex mutex;
  std::condition_variable changed;  ///< For calls. Each thread has its own.
  std::condition_variable wake_keeper;
  std::condition_variable wake_sender;
  std::condition_variable wake_uploaders;
  std::condition_variable wake_returner;

  // The session.
  Channel* channel = nullptr;  ///< Null while there is no connection. The keeper owns it.
  std::uint64_t connections = 0;
  Instant valid_until;
  Duration lease_time{};
  proto::Vitals vitals;
  bool recovering = false;  ///< Calls wait while the outbox drains, and then the cache is dropped.
  bool ending = false;      ///< The server has been asked to end the session, and must be sent nothing more.
  bool stopping = false;
  bool exported = false;       ///< The server keeps no chunks, but ordinary files that others may change too.
  std::optional<Error> fatal;  ///< What every call that would wait fails with.
  std::uint64_t next_inode = 0;
  std::uint64_t end_inode = 0;

  // Leases.
  NodeCache nodes;
  OpenFiles open;
  Neighbours neighbours;
  GuessBudget guesses;
  Budgets budgets;
  std::map<InodeId, std::vector<proto::Quota>>
      quotas_heard;  ///< Those above each inode that was asked about.
  PastNumbers past;
  fs::Policy policy;         ///< Which the clearances of the nodes follow.
  std::string last_refusal;  ///< As the server was told of it.

  /// What must be over before the server has all that was done up to one moment.
  struct Drain {
    ChangeKey last_change = 0;
    Instant last_pin;  ///< Of those that are kept for an open that may be on its way.
    std::uint64_t send_failures = 0;
  };
  struct Recall {
    proto::Lowering lease;
    std::uint64_t after_grant = 0;
    std::optional<Drain> drain;  ///< Of a budget that is no longer spent.
  };
  struct Flush {
    std::uint64_t round = 0;
    std::optional<Drain> drain;
  };
  std::deque<Recall> recalls;
  std::deque<Flush> flushes;  ///< Asked for on this connection.
  std::uint64_t grants = 0;
  std::set<std::uint64_t> unused_grants;  ///< A recall waits for these, so that each grant serves one call.
  std::set<InodeId> being_acquired;

  // Changes.

  /// A changing call returns only when the server has applied it. Each change is a batch of its own, so a
  /// batch's failure is that call's. Other calls on its inodes wait, so nothing builds on what is refused.
  bool write_through = false;
  std::unique_ptr<Journal> journal;
  std::deque<proto::Operation> owed_records;
  Outbox outbox;
  std::uint64_t last_operation = 0;
  std::uint64_t batches_acknowledged = 0;
  std::uint64_t batches_sent = 0;
  std::uint64_t send_round = 0;  ///< Advances when what was in flight has been taken back.
  std::size_t bytes_in_flight = 0;
  bool hurried = false;
  std::optional<Error> send_failure;
  Instant retry_at;
  std::uint64_t send_failures = 0;
  std::vector<std::string> unreported;

  Status status;

  std::mutex front_mutex;
  FrontCache* front = nullptr;

  std::once_flag bulk_stopped;
  BulkPool bulk;
  Fetcher fetcher;
  ThreadPool janitor{1};
  std::vector<std::jthread> threads;
};

/// Opens the session on a channel of its own, and starts the threads. With `resume`, the server must know the
/// session already. `load` gets the operations that the server has, before anything is sent.
Result<void> start(Core& core, const std::function<Result<void>(const fs::RangeSet& applied)>& load,
                   bool resume);

void run_sender(Core& core);
void run_uploader(Core& core);
void run_returner(Core& core);

/// Under the lock: takes in a heartbeat's answer.
void accept_vitals(Core& core, const proto::Vitals& vitals, Instant asked_at);

/// Under the lock: forgets the batches in flight, which the server will not apply.
void take_back_batches(Core& core, bool chunks_lost);

}  // namespace hither::client
