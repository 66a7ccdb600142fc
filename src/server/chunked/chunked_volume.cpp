// Threads for a volume: one runs the coordinator, and the ChunkService's move chunks. Watchers, the jobs of
// commands and, for a remote object store, the CommitStage have threads of their own.

#include <algorithm>
#include <atomic>
#include <condition_variable>
#include <future>
#include <mutex>
#include <thread>

#include "base/log.h"
#include "base/thread_pool.h"
#include "metrics/server_figures.h"
#include "net/messages.h"
#include "server/chunked/caretaker.h"
#include "server/chunked/chunk_service.h"
#include "server/chunked/commit_stage.h"
#include "server/chunked/proxy_roll.h"
#include "server/chunked/watch_hub.h"
#include "server/sessions/attachment_list.h"

namespace hither::server {
namespace {

constexpr unsigned kJobThreads = 2;

/// A longer command is no request for events, and is not parsed on a network thread.
constexpr std::size_t kLongestWatch = 128 * kKiB;

constexpr auto kTick = std::chrono::milliseconds(100);
constexpr auto kLongGroup = std::chrono::milliseconds(100);
constexpr auto kReopenDelay = std::chrono::seconds(1);
constexpr auto kTenureGap = std::chrono::milliseconds(10);

Failure store_is_failing() { return fail(EIO, "the volume's store is failing; see the server's log"); }

using OtherFrames = std::function<void(net::Connection&, const net::Frame&)>;

class ChunkedVolume final : public Volume {
 public:
  ChunkedVolume(std::shared_ptr<kv::Store> metadata, std::shared_ptr<object::Store> objects,
                VolumeOptions options)
      : metadata_(std::move(metadata)),
        objects_(std::move(objects)),
        options_(std::move(options)),
        chunks_(*metadata_, *objects_),
        waits_(options_.name),
        proxies_(options_.warden),
        watchers_(*metadata_, options_.warden) {
    chunks_.notes().set_audit(options_.audit);
  }

  ~ChunkedVolume() override {
    abandon();
    waits_.stop();
    chunks_.names().stop_waiting();
    if (caretaker_) {
      caretaker_->stop();
    }
    attachments_.close_all();
    attachments_.await_empty();
    stage_.reset();
    if (service_) {
      service_->finish();
    }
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
    const auto step = [this](const std::function<void(Coordinator&)>& change) { return commit(change); };
    caretaker_ =
        std::make_unique<Caretaker>(Workbench{.metadata = *metadata_,
                                              .objects = *objects_,
                                              .chunks = chunks_,
                                              .step = step,
                                              .audit = options_.audit,
                                              .oldest_watched = [this] { return watchers_.oldest_wanted(); }},
                                    options_.name);
    const Post to_coordinator = [this](Task task) { post(std::move(task)); };
    service_ = std::make_unique<ChunkService>(ChunkService::Parts{.chunks = chunks_,
                                                                  .objects = *objects_,
                                                                  .caretaker = *caretaker_,
                                                                  .waits = waits_,
                                                                  .options = options_,
                                                                  .post = to_coordinator});
    if (chunks_.is_remote()) {
      stage_ = std::make_unique<CommitStage>(chunks_, waits_, options_, to_coordinator);
    }
    thread_ = std::jthread([this] { coordinate(); });
    return {};
  }

  void abandon() override { abandoned_ = true; }

  void attach(Link link, OtherFrames other) override {
    const std::shared_ptr<Attachment> attachment = attachments_.add(link);
    link->start({.on_frame = [this, attachment, other = std::move(other)](
                                 net::Frame frame) { route(attachment, std::move(frame), other); },
                 .on_close =
                     [this, attachment](const Error&) {
                       attachment->closed = true;
                       proxies_.disconnected(attachment->link());
                       post([link = attachment->link()](Coordinator& to) { to.disconnected(link); });
                       attachments_.remove(attachment);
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

  Result<void> list_clients(proto::VolumeReply& reply) override {
    return commit([&](Coordinator& coordinator) { coordinator.list_clients(reply); });
  }

  Result<void> release(const std::string& client, bool for_good) override {
    if (for_good) {
      proxies_.tell_of_revocations();
    }
    return commit([&](Coordinator& coordinator) { coordinator.release_client(client, for_good); });
  }

  Result<proto::CollectReport> collect(const CollectOptions& options, const Progress& progress) override {
    return caretaker_->in_turn(progress,
                               [&](const Workbench& bench) { return collect_garbage(bench, options); });
  }

  Result<proto::CheckReport> check(const CheckOptions& options, const Progress& progress) override {
    HITHER_ASSIGN(proto::CheckReport report, caretaker_->in_turn(progress, [&](const Workbench& bench) {
      return check_volume(bench, options);
    }));
    if (report.problem_count() != 0 || report.damaged_file_count() != 0) {
      options_.audit.record("damage.check", {{"problems", report.problem_count()},
                                             {"damaged_files", report.damaged_file_count()},
                                             {"repaired", report.repaired()}});
    }
    return report;
  }

  Result<void> hold_still(const Progress& progress,
                          const std::function<Result<void>(kv::Version)>& work) override {
    return caretaker_->in_turn(progress, [&](const Workbench& bench) -> Result<void> {
      HITHER_ASSIGN(const Coordinator::Standing standing, bench.standing());
      return work(standing.latest);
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
    attachment->note_arrival(frame);
    if (proxies_.take(link, frame) || (frame.verb == proto::VERB_COMMAND && take_watch(link, frame))) {
      return;
    }
    Request request = Attachment::admit(attachment, std::move(frame));
    if (ChunkService::serves(request.frame.verb)) {
      service_->take(std::move(request));
    } else if (stage_ && CommitStage::must_take(request)) {
      stage_->take(std::move(request));
    } else {
      post([request = std::move(request)](Coordinator& to) mutable {
        to.handle(request.from->link(), std::move(request.frame));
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
    std::unique_lock lock(mutex_);
    while (!stopping_ || !tasks_.empty()) {
      changed_.wait_for(lock, kTick, [this] { return stopping_ || !tasks_.empty(); });
      std::vector<Task> group = std::exchange(tasks_, {});
      const bool has_tenure = await_tenure(lock);
      lock.unlock();
      if (!has_tenure || !take_turn(std::exchange(group, {}))) {
        attachments_.close_all();
        group.clear();
      }
      lock.lock();
    }
  }

  /// False if the group could not be committed.
  bool take_turn(std::vector<Task> group) {
    const Instant now = BootClock::now();
    if (now >= next_tick_ && coordinator_) {
      next_tick_ = now + kTick;
      note_chunk_traffic(now);
      service_->forget_stale(now);
    }
    const bool committed = run_group(std::move(group), now - stalled_);
    stalled_ += std::max<Duration>(BootClock::now() - now - kLongGroup, {});
    failing_.set(committed ? 0 : 1);
    return committed;
  }

  /// Nothing is answered meanwhile, so the coordinator's clock stands still. False if the volume is given up
  /// first.
  bool await_tenure(std::unique_lock<std::mutex>& lock) {
    while (!options_.tenure_is_fresh()) {
      if (abandoned_) {
        return false;
      }
      failing_.set(1);
      const Instant began = BootClock::now();
      changed_.wait_for(lock, kTenureGap);
      stalled_ += BootClock::now() - began;
    }
    return true;
  }

  /// After a failure of the store, clients see what they would after a restart of the server.
  bool run_group(std::vector<Task> group, Instant now) {
    if (!coordinator_) {
      if (now >= reopen_at_) {
        reopen_at_ = now + kReopenDelay;
        reopen(now);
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
      for (const std::string& digest : chunks_.notes().take_mended()) {
        proxies_.note_mended(digest);
      }
      start_jobs();
    } else {
      log::error("volume {} cannot commit, and will be opened again: {}", options_.name,
                 committed.error().describe());
      metrics::server().commit_retries.add();
      coordinator_.reset();
      // A later epoch means that another server has the volume now.
      reopen_at_ = committed.error().code == ESTALE ? Instant::max() : now + kReopenDelay;
    }
    return committed.has_value();
  }

  void reopen(Instant now) {
    auto opened = Coordinator::open(*metadata_, chunks_, options_, now);
    if (opened) {
      log::info("volume {} is open again", options_.name);
      coordinator_ = *std::move(opened);
      reopen_failure_ = 0;
    } else if (std::exchange(reopen_failure_, opened.error().code) != opened.error().code) {
      log::error("volume {} cannot be opened yet: {}", options_.name, opened.error().describe());
    }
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
    service_->run([this, job = *std::move(job)]() mutable {
      if (auto done = recut(chunks_, std::move(job.rows), job.compression)) {
        post([file = job.file, done = *std::move(done)](Coordinator& to) { to.finish_recut(file, done); });
      } else {
        log::warn("cannot recut inode {} of volume {}: {}", raw(job.file), options_.name,
                  done.error().describe());
      }
      recutting_ = false;
    });
  }

  void note_chunk_traffic(Instant now) {
    for (const auto& [client, when] : waits_.take_progress(now)) {
      coordinator_->note_progress(client, when - stalled_);
    }
    if (!service_->uploads_fail()) {
      for (const auto& [client, when] : attachments_.uploaders()) {
        coordinator_->note_progress(client, when - stalled_);
      }
    }
  }

  std::shared_ptr<kv::Store> metadata_;
  std::shared_ptr<object::Store> objects_;
  VolumeOptions options_;
  ChunkStore chunks_;
  ChunkWaits waits_;
  ProxyRoll proxies_;
  WatchHub watchers_;
  AttachmentList attachments_;
  std::atomic<bool> abandoned_ = false;

  // Of the coordinator's thread.
  std::unique_ptr<Coordinator> coordinator_;
  // The coordinator's clock stands still during a long group, in which no client could have been heard.
  Duration stalled_{};
  metrics::Gauge::Share failing_{metrics::server().volumes_failing};
  Instant reopen_at_;
  int reopen_failure_ = 0;
  Instant next_tick_;
  Instant next_recut_;
  std::atomic<bool> recutting_ = false;
  std::atomic<unsigned> running_jobs_ = 0;

  std::mutex mutex_;
  std::condition_variable changed_;
  std::vector<Task> tasks_;
  bool stopping_ = false;

  ThreadPool jobs_{kJobThreads};
  std::unique_ptr<Caretaker> caretaker_;
  std::unique_ptr<ChunkService> service_;
  std::unique_ptr<CommitStage> stage_;
  std::jthread thread_;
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
