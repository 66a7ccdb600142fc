// Threads for a volume: one runs the coordinator, and a pool moves chunks so that metadata never waits
// behind them. Watchers and the jobs of commands have threads of their own.

#include <algorithm>
#include <atomic>
#include <condition_variable>
#include <future>
#include <list>
#include <mutex>
#include <thread>

#include "base/log.h"
#include "base/thread_pool.h"
#include "net/messages.h"
#include "server/chunked/caretaker.h"
#include "server/chunked/part_joiner.h"
#include "server/chunked/volume_copy.h"
#include "server/chunked/watch_hub.h"

namespace hither::server {
namespace {

constexpr unsigned kChunkThreads = 8;
constexpr unsigned kJobThreads = 2;

/// A longer command is no request for events, and is not parsed on a network thread.
constexpr std::size_t kLongestWatch = 128 * kKiB;

constexpr std::ptrdiff_t kMaximumConnectionsOfClient = 256;
constexpr auto kTick = std::chrono::milliseconds(100);
constexpr auto kLongGroup = std::chrono::milliseconds(100);
constexpr auto kReopenDelay = std::chrono::seconds(1);

/// A connection, which is not read from while too many of its requests are in hand.
class Attachment {
 public:
  explicit Attachment(Link link) : link_(std::move(link)) {}

  [[nodiscard]] const Link& link() const { return link_; }

  /// Counts a frame as in hand for as long as the result lives.
  static std::shared_ptr<void> admit(const std::shared_ptr<Attachment>& self, const net::Frame& frame) {
    // A request for chunks is small, but its answer is not.
    const std::size_t least = frame.verb == proto::VERB_GET_CHUNKS ? kMiB : 4 * kKiB;
    const auto cost = static_cast<std::int64_t>(std::max(least, frame.message.size() + frame.payload.size()));
    self->add(cost);
    return {nullptr, [self, cost](void*) { self->add(-cost); }};
  }

  std::atomic<bool> has_session = false;

  /// Bytes heard after this are part of an upload.
  std::atomic<Instant> last_other_frame;

 private:
  static constexpr auto kMaximumInHand = static_cast<std::int64_t>(16 * kMiB);

  void add(std::int64_t cost) {
    const std::scoped_lock lock(mutex_);
    const bool was_full = in_hand_ > kMaximumInHand;
    in_hand_ += cost;
    if (was_full != (in_hand_ > kMaximumInHand)) {
      link_->set_paused(!was_full);
    }
  }

  Link link_;
  std::mutex mutex_;
  std::int64_t in_hand_ = 0;
};

Failure store_is_failing() { return fail(EIO, "the volume's store is failing; see the server's log"); }

using Task = std::move_only_function<void(Coordinator&)>;
using OtherFrames = std::function<void(net::Connection&, const net::Frame&)>;

class ChunkedVolume final : public Volume {
 public:
  ChunkedVolume(std::shared_ptr<kv::Store> metadata, std::shared_ptr<object::Store> objects,
                VolumeOptions options)
      : metadata_(std::move(metadata)),
        objects_(std::move(objects)),
        options_(std::move(options)),
        chunks_(*metadata_, *objects_),
        watchers_(*metadata_) {}

  ~ChunkedVolume() override {
    if (caretaker_) {
      caretaker_->stop();
    }
    {
      std::unique_lock lock(mutex_);
      close_connections();
      changed_.wait(lock, [this] { return attachments_.empty(); });
    }
    pool_.finish();
    jobs_.finish();
    {
      const std::scoped_lock lock(mutex_);
      stopping_ = true;
    }
    changed_.notify_all();
  }

  Result<void> start() {
    HITHER_ASSIGN(coordinator_, Coordinator::open(*metadata_, chunks_, options_, BootClock::now()));
    watchers_.note_commit(coordinator_->version());
    thread_ = std::jthread([this] { coordinate(); });
    const auto step = [this](const std::function<void(Coordinator&)>& change) { return commit(change); };
    caretaker_ =
        std::make_unique<Caretaker>(Workbench{.metadata = *metadata_,
                                              .objects = *objects_,
                                              .chunks = chunks_,
                                              .step = step,
                                              .oldest_watched = [this] { return watchers_.oldest_wanted(); }},
                                    options_.name);
    return {};
  }

  void attach(Link link, OtherFrames other) override {
    const auto attachment = std::make_shared<Attachment>(link);
    {
      const std::scoped_lock lock(mutex_);
      attachments_.push_back(attachment);
      const auto is_own = [&](const auto& one) { return one->link()->peer().client == link->peer().client; };
      if (std::ranges::count_if(attachments_, is_own) > kMaximumConnectionsOfClient) {
        log::warn("refused {}: its client has {} connections already; join once more for further mounts",
                  link->peer().address, kMaximumConnectionsOfClient);
        link->close();
      }
    }
    link->start({.on_frame = [this, attachment, other = std::move(other)](
                                 net::Frame frame) { route(attachment, std::move(frame), other); },
                 .on_close =
                     [this, attachment](const Error&) {
                       post([link = attachment->link()](Coordinator& to) { to.disconnected(link); });
                       const std::scoped_lock lock(mutex_);
                       attachments_.remove(attachment);
                       changed_.notify_all();
                     }});
  }

  Result<void> configure(const VolumeSettings& settings) override {
    return commit([&](Coordinator& coordinator) { coordinator.configure(settings); });
  }

  Result<proto::Outcome> run(const proto::Command& command, const Progress& progress) override {
    const auto outcome = std::make_shared<Result<proto::Outcome>>(store_is_failing());
    auto dropped = std::make_shared<std::promise<void>>();
    const std::future<void> done = dropped->get_future();
    // The future is ready once the answer is destroyed, whether or not it was given.
    Errand::Answer answer = [outcome, dropped = std::move(dropped)](Result<proto::Outcome> given) {
      *outcome = std::move(given);
    };
    post([command = command, outcome, answer = std::move(answer)](Coordinator& to) mutable {
      to.run(std::move(command), outcome.get(), std::move(answer));
    });
    while (done.wait_for(kTick) != std::future_status::ready) {
      if (const Result<void> wanted = progress("waiting for the volume's clients"); !wanted) {
        post([outcome](Coordinator& to) { to.cancel(outcome.get()); });
        return fail(wanted.error());
      }
    }
    return std::move(*outcome);
  }

  Result<VolumeSummary> summary() override {
    return ask([](Coordinator& coordinator) -> Result<VolumeSummary> { return coordinator.summary(); });
  }

  Result<proto::CollectReport> collect(const CollectOptions& options, const Progress& progress) override {
    return caretaker_->in_turn(progress,
                               [&](const Workbench& bench) { return collect_garbage(bench, options); });
  }

  Result<proto::CheckReport> check(const CheckOptions& options, const Progress& progress) override {
    return caretaker_->in_turn(progress,
                               [&](const Workbench& bench) { return check_volume(bench, options); });
  }

  Result<proto::CopyReport> copy_to(const VolumeStores& target, const Progress& progress) override {
    return caretaker_->in_turn(progress, [&](const Workbench& bench) -> Result<proto::CopyReport> {
      HITHER_ASSIGN(const Coordinator::Standing standing, bench.standing());
      return copy_volume({metadata_, objects_}, standing.latest, target, progress);
    });
  }

 private:
  Result<void> commit(const std::function<void(Coordinator&)>& change) {
    return ask([&](Coordinator& coordinator) {
      change(coordinator);
      return coordinator.finish_group();
    });
  }

  void route(const std::shared_ptr<Attachment>& attachment, net::Frame frame, const OtherFrames& other) {
    const Link& link = attachment->link();
    if (frame.is_reply || frame.is_failure) {
      link->close();
      return;
    }
    if (frame.verb == proto::VERB_RENEW) {
      other(*link, frame);
      return;
    }
    attachment->has_session = attachment->has_session || frame.verb == proto::VERB_OPEN_SESSION;
    if (frame.verb != proto::VERB_PUT_CHUNKS) {
      attachment->last_other_frame = link->last_heard();
    }
    if (frame.verb == proto::VERB_COMMAND && take_watch(link, frame)) {
      return;
    }
    auto in_hand = Attachment::admit(attachment, frame);
    if (frame.verb == proto::VERB_FIND_CHUNKS || frame.verb == proto::VERB_GET_CHUNKS ||
        frame.verb == proto::VERB_PUT_CHUNKS) {
      pool_.post([this, link, frame = std::move(frame), in_hand]() mutable {
        if (const Result<void> served = serve_chunks(link, frame); !served && served.error().code == EPROTO) {
          link->close();
        } else if (!served) {
          link->send(net::make_failure(frame, served.error()));
        }
      });
    } else {
      post([link, frame = std::move(frame), in_hand](Coordinator& to) mutable {
        to.handle(link, std::move(frame));
      });
    }
  }

  /// False if the command is for the coordinator.
  bool take_watch(const Link& link, const net::Frame& frame) {
    proto::Command command;
    if (frame.message.size() > kLongestWatch || !command.ParseFromString(frame.message) ||
        !command.has_watch()) {
      return false;
    }
    if (command.watch().window() == 0) {
      watchers_.expect(command.watch().cursor());
      return false;
    }
    watchers_.watch(link, net::make_reply(frame), command);
    return true;
  }

  Result<void> serve_chunks(const Link& link, net::Frame& frame) {
    if (frame.verb == proto::VERB_FIND_CHUNKS) {
      HITHER_ASSIGN(const auto request, net::parse<proto::Digests>(frame));
      if (!link->peer().read_only) {
        chunks_.notes().expect(request, link->peer().client, BootClock::now());
      }
      HITHER_ASSIGN(const auto missing, chunks_.find_missing(request));
      link->send(net::make_reply(frame, missing));
    } else if (frame.verb == proto::VERB_GET_CHUNKS) {
      HITHER_ASSIGN(const auto request, net::parse<proto::GetChunks>(frame));
      std::string payload;
      HITHER_ASSIGN(const auto got, chunks_.get(request, payload));
      link->send(net::make_reply(frame, got, std::move(payload)));
    } else {
      return put_chunks(link, frame);
    }
    return {};
  }

  Result<void> put_chunks(const Link& link, net::Frame& frame) {
    if (link->peer().read_only) {
      return fail(EROFS, "this client may only read");
    }
    HITHER_ASSIGN(const auto request, net::parse<proto::PutChunks>(frame));
    if (request.has_part()) {
      HITHER_ASSIGN(auto whole,
                    parts_.add(link->peer().client, request, std::move(frame.payload), BootClock::now()));
      if (!whole) {
        proto::ChunksPut reply;
        reply.set_incomplete(true);
        link->send(net::make_reply(frame, reply));
        return {};
      }
      frame.payload = *std::move(whole);
    }
    HITHER_ASSIGN(const auto verified, verify_chunks(request.chunks(), frame.payload));
    auto packed = caretaker_->pack(verified);
    uploads_fail_ = !packed;
    HITHER_ASSIGN(auto pack, std::move(packed));
    post([link, pack = std::move(pack), reply = net::make_reply(frame)](Coordinator& to) {
      to.index_chunks(pack, link, reply);
    });
    return {};
  }

  void post(Task task) {
    const std::scoped_lock lock(mutex_);
    tasks_.push_back(std::move(task));
    changed_.notify_all();
  }

  /// Runs `question` on the coordinator's thread, and waits for it.
  template <typename Question>
  std::invoke_result_t<Question, Coordinator&> ask(Question question) {
    std::invoke_result_t<Question, Coordinator&> answer = store_is_failing();
    std::promise<void> dropped;
    const std::future<void> done = dropped.get_future();
    // The future is ready once the task is destroyed, whether or not it ran.
    post([&, dropped = std::move(dropped)](Coordinator& coordinator) { answer = question(coordinator); });
    done.wait();
    return answer;
  }

  void coordinate() {
    Instant next_tick;
    std::unique_lock lock(mutex_);
    while (!stopping_ || !tasks_.empty()) {
      changed_.wait_for(lock, kTick, [this] { return stopping_ || !tasks_.empty(); });
      std::vector<Task> group = std::exchange(tasks_, {});
      const Instant now = BootClock::now();
      if (now >= next_tick && coordinator_) {
        next_tick = now + kTick;
        note_chunk_traffic();
        parts_.forget_stale(now);
      }
      lock.unlock();
      const bool committed = run_group(std::move(group), now - stalled_);
      stalled_ += std::max<Duration>(BootClock::now() - now - kLongGroup, {});
      lock.lock();
      if (!committed) {
        close_connections();
      }
    }
  }

  /// After a failure of the store, clients see what they would after a restart of the server.
  bool run_group(std::vector<Task> group, Instant now) {
    if (!coordinator_) {
      if (now >= reopen_at_) {
        reopen_at_ = now + kReopenDelay;
        coordinator_ = Coordinator::open(*metadata_, chunks_, options_, now).value_or(nullptr);
      }
      return false;
    }
    coordinator_->begin_group(now);
    for (Task& task : group) {
      task(*coordinator_);
    }
    if (now >= next_recut_ && !recutting_) {
      next_recut_ = now + kTick;
      start_recut();
    }
    // A job reads its next part while the last one commits.
    start_jobs();
    const Result<void> committed = coordinator_->finish_group();
    if (committed) {
      watchers_.note_commit(coordinator_->version());
      start_jobs();
    } else {
      log::error("volume {} cannot commit, and will be opened again: {}", options_.name,
                 committed.error().describe());
      coordinator_.reset();
      // A later epoch means that another server has the volume now.
      reopen_at_ = committed.error().code == ESTALE ? Instant::max() : now + kReopenDelay;
    }
    return committed.has_value();
  }

  void start_jobs() {
    for (std::shared_ptr<Job> job; running_jobs_ < kJobThreads && (job = coordinator_->take_job());) {
      ++running_jobs_;
      jobs_.post([this, job] {
        job->work();
        --running_jobs_;
        post([job](Coordinator& to) { to.finish_job(job); });
      });
    }
  }

  void start_recut() {
    auto job = coordinator_->take_recut_job();
    if (!job) {
      return;
    }
    recutting_ = true;
    pool_.post([this, job = *std::move(job)]() mutable {
      if (auto done = recut(chunks_, std::move(job.rows), job.compression)) {
        post([file = job.file, done = *std::move(done)](Coordinator& to) { to.finish_recut(file, done); });
      } else {
        log::warn("cannot recut inode {} of volume {}: {}", raw(job.file), options_.name,
                  done.error().describe());
      }
      recutting_ = false;
    });
  }

  /// One chunk can take a slow link longer than a lease, so even a part of one counts as progress.
  void note_chunk_traffic() {
    for (const auto& attachment : attachments_) {
      const Instant heard = attachment->link()->last_heard();
      if (!uploads_fail_ && !attachment->has_session && heard > attachment->last_other_frame.load()) {
        coordinator_->note_progress(attachment->link()->peer().client, heard - stalled_);
      }
    }
  }

  void close_connections() {
    for (const auto& attachment : attachments_) {
      attachment->link()->close();
    }
  }

  std::shared_ptr<kv::Store> metadata_;
  std::shared_ptr<object::Store> objects_;
  VolumeOptions options_;
  ChunkStore chunks_;
  PartJoiner parts_;
  WatchHub watchers_;
  std::atomic<bool> uploads_fail_ = false;

  // Of the coordinator's thread.
  std::unique_ptr<Coordinator> coordinator_;
  // The coordinator's clock stands still during a long group, in which no client could have been heard.
  Duration stalled_{};
  Instant reopen_at_;
  Instant next_recut_;
  std::atomic<bool> recutting_ = false;
  std::atomic<unsigned> running_jobs_ = 0;

  std::mutex mutex_;
  std::condition_variable changed_;
  std::vector<Task> tasks_;
  std::list<std::shared_ptr<Attachment>> attachments_;
  bool stopping_ = false;

  ThreadPool pool_{kChunkThreads};
  ThreadPool jobs_{kJobThreads};
  std::jthread thread_;
  std::unique_ptr<Caretaker> caretaker_;
};

}  // namespace

Result<std::unique_ptr<Volume>> open_chunked_volume(std::shared_ptr<kv::Store> metadata,
                                                    std::shared_ptr<object::Store> objects,
                                                    VolumeOptions options) {
  auto volume = std::make_unique<ChunkedVolume>(std::move(metadata), std::move(objects), std::move(options));
  HITHER_TRY(volume->start());
  return volume;
}

}  // namespace hither::server
