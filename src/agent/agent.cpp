#include "agent/agent.h"

#include <sys/eventfd.h>
#include <sys/mman.h>
#include <unistd.h>

#include <condition_variable>
#include <thread>

#include "agent/conversation.h"
#include "net/control_socket.h"

namespace hither::agent {
namespace {

using namespace std::chrono_literals;

/// A thread serves each line, and a program has a line for each of its threads that is in a call.
constexpr std::size_t kMostLines = 8192;

/// A program that exits says nothing, so these bound how long its locks and its last writes wait.
constexpr Duration kSweepInterval = 500ms;
constexpr Duration kUnsettledSweepInterval = 25ms;

/// For whoever started the agent to connect.
constexpr Duration kFirstCallerPatience = 10s;

/// The shadows that nobody uses, and the copies of programs, may each take this part of the cache's size.
constexpr std::uint64_t kShareOfCache = 2;

struct Unmap {
  void operator()(wire::Bulletin* bulletin) const { munmap(bulletin, sizeof *bulletin); }
};

struct Parts {
  StandIns stand_ins;
  Descriptor bulletin_file;
  std::unique_ptr<wire::Bulletin, Unmap> bulletin;
  Descriptor unused_event;
};

class RunningAgent final : public Agent {
 public:
  RunningAgent(client::Client& client, const Options& options, Parts parts)
      : client_(client),
        parts_(std::move(parts)),
        files_(options.state_folder, options.cache_size / kShareOfCache, *parts_.bulletin),
        stage_(options.stage_folder, std::max(options.cache_size / kShareOfCache, 256 * kMiB)),
        descriptions_(client.core(), background_, files_, parts_.stand_ins, *parts_.bulletin, failures_,
                      options.state_folder + "/rescued"),
        context_{.core = client.core(),
                 .users = client::IdMap(getuid(), options.raw_ids),
                 .groups = client::IdMap(getgid(), options.raw_ids),
                 .read_only = options.read_only,
                 .files = files_,
                 .stand_ins = parts_.stand_ins,
                 .descriptions = descriptions_,
                 .stage = stage_,
                 .failures = failures_,
                 .sync_client = [&client](client::Call& call) { return client.sync(call); }},
        sweeper_([this](const std::stop_token& stop) { sweep_until(stop); }) {
    client::set_front_cache(context_.core, &files_);
  }
  RunningAgent(const RunningAgent&) = delete;
  RunningAgent& operator=(const RunningAgent&) = delete;
  ~RunningAgent() override { std::ignore = stop(background_); }

  Result<void> listen(const std::string& path) {
    HITHER_ASSIGN(server_, net::ControlServer::start(
                               path, [this](net::ControlLine& line) { serve(line); }, kMostLines));
    return {};
  }

  [[nodiscard]] int unused_event() const override { return parts_.unused_event.get(); }

  Result<void> sync(client::Call& call) override {
    descriptions_.sweep(call, true);
    const Result<void> absorbed = files_.absorb(context_.core, call, File::Look::kEvenMapped);
    Result<void> sent = client_.sync(call);
    if (!sent && sent.error().code == EINTR) {
      return sent;
    }
    const Result<void> earlier = failures_.take();
    if (!sent) {
      failures_.note(sent.error(), earlier.has_value());
    }
    HITHER_TRY(earlier);
    return sent ? absorbed : sent;
  }

  Result<void> stop(client::Call& call) override {
    if (background_.stopping.exchange(true)) {
      return {};
    }
    server_.reset();
    sweeper_ = {};
    descriptions_.end_all(call);
    client::set_front_cache(context_.core, nullptr);
    parts_.bulletin->valid_until_ns = 0;
    return failures_.take();
  }

 private:
  struct Background final : client::Call {
    bool interrupted(bool /*any_signal*/) override { return stopping; }
    std::atomic<bool> stopping = false;
  };

  void serve(const net::ControlLine& line) {
    std::unique_lock lock(mutex_);
    if (is_closed_) {
      return;
    }
    lines_.push_back(&line);
    stay_until_ = {};
    lock.unlock();
    converse({.context = context_,
              .bulletin = *parts_.bulletin,
              .bulletin_file = parts_.bulletin_file,
              .stay = [this](Duration time) { return stay(time); },
              .leave = [&] { return close_if_unused(&line); }},
             line.socket(), line.peer_process());
    lock.lock();
    std::erase(lines_, &line);
    stay_until_ = BootClock::now() + linger_;
  }

  bool stay(Duration time) {
    // A client that has ended is of no use to a new command, and must make way for another.
    const bool has_ended = client_.status().ended;
    const std::scoped_lock lock(mutex_);
    linger_ = std::max(linger_, time);
    if (has_ended) {
      is_closed_ = true;
      eventfd_write(parts_.unused_event.get(), 1);
    }
    return !is_closed_;
  }

  bool close_if_unused(const net::ControlLine* leaver) {
    descriptions_.sweep(background_, false);
    const std::scoped_lock lock(mutex_);
    // The thread of a line that has just hung up may not have noticed yet.
    const bool has_callers = std::ranges::any_of(
        lines_, [&](const auto* line) { return line != leaver && !Line(line->socket()).hung_up(); });
    const bool is_due = leaver != nullptr ? linger_ == 0s : BootClock::now() >= stay_until_ && lines_.empty();
    if (!has_callers && is_due && descriptions_.empty()) {
      is_closed_ = true;
      eventfd_write(parts_.unused_event.get(), 1);
    }
    return is_closed_;
  }

  void sweep_until(const std::stop_token& stop) {
    std::mutex idle;
    std::condition_variable_any never;
    std::unique_lock lock(idle);
    for (Instant next_full = BootClock::now() + kSweepInterval; !stop.stop_requested();) {
      const bool is_unsettled = parts_.bulletin->unsettled != 0;
      never.wait_for(lock, stop, is_unsettled ? kUnsettledSweepInterval : kSweepInterval,
                     [] { return false; });
      if (BootClock::now() < next_full) {
        descriptions_.sweep(background_, true);
        continue;
      }
      close_if_unused(nullptr);
      // A failure comes again at the file's close or sync, where someone hears of it.
      std::ignore = files_.absorb(context_.core, background_, File::Look::kIfDue);
      next_full = BootClock::now() + kSweepInterval;
    }
  }

  client::Client& client_;
  Parts parts_;
  Background background_;
  Failures failures_;
  Files files_;
  Stage stage_;
  Descriptions descriptions_;
  Context context_;

  std::mutex mutex_;
  std::vector<const net::ControlLine*> lines_;
  Duration linger_{0};
  Instant stay_until_ = BootClock::now() + kFirstCallerPatience;
  bool is_closed_ = false;

  std::unique_ptr<net::ControlServer> server_;
  std::jthread sweeper_;
};

}  // namespace

Result<std::unique_ptr<Agent>> Agent::start(client::Client& client, const Options& options) {
  Parts parts;
  HITHER_TRY(make_folders(options.state_folder));
  HITHER_ASSIGN(parts.stand_ins, StandIns::make(options.socket.substr(0, options.socket.rfind('/'))));
  parts.bulletin_file = Descriptor(memfd_create("hither-bulletin", MFD_CLOEXEC));
  parts.unused_event = Descriptor(eventfd(0, EFD_CLOEXEC));
  void* memory = ftruncate(parts.bulletin_file.get(), sizeof(wire::Bulletin)) == 0
                     ? mmap(nullptr, sizeof(wire::Bulletin), PROT_READ | PROT_WRITE, MAP_SHARED,
                            parts.bulletin_file.get(), 0)
                     : MAP_FAILED;
  if (memory == MAP_FAILED || !parts.unused_event) {
    return fail_with_errno("cannot make the memory that the agent shares");
  }
  parts.bulletin.reset(new (memory) wire::Bulletin{});
  auto agent = std::make_unique<RunningAgent>(client, options, std::move(parts));
  HITHER_TRY(agent->listen(options.socket));
  return agent;
}

}  // namespace hither::agent
