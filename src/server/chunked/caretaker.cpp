#include "server/chunked/caretaker.h"

#include "base/log.h"

namespace hither::server {
namespace {

using namespace std::chrono_literals;

constexpr Duration kLookGap = 500ms;
constexpr Duration kCollectionGap = 10min;
constexpr std::uint64_t kLittleSpace = 256 * kMiB;

}  // namespace

Caretaker::Caretaker(Workbench bench, std::string volume)
    : bench_(std::move(bench)),
      volume_(std::move(volume)),
      thread_([this](const std::stop_token& stop) { run(stop); }) {}

Result<std::shared_ptr<void>> Caretaker::await_turn(const Progress& progress) {
  std::unique_lock lock(mutex_);
  while (!changed_.wait_for(lock, kLookGap, [this] { return !busy_; })) {
    lock.unlock();
    HITHER_TRY(progress("waiting for a collection, check or backup that is under way"));
    lock.lock();
  }
  busy_ = true;
  return std::shared_ptr<void>(nullptr, [this](void*) {
    const std::scoped_lock again(mutex_);
    busy_ = false;
    changed_.notify_all();
  });
}

void Caretaker::run(const std::stop_token& stop) {
  const Progress progress = [&](std::string_view) {
    return stop.stop_requested() ? fail(ECANCELED) : Result<void>();
  };
  Instant due = BootClock::now() + kCollectionGap;
  kv::Version squeezed = 0;
  while (!stop.stop_requested()) {
    {
      std::unique_lock lock(mutex_);
      changed_.wait_for(lock, stop, kLookGap, [] { return false; });
    }
    CollectOptions options;
    if (const kv::Version latest =
            bench_.chunks.free_bytes() < kLittleSpace ? bench_.metadata.latest_version().value_or(0) : 0;
        latest > squeezed) {
      squeezed = latest;
      options.grace = {};
    } else if (BootClock::now() < due) {
      continue;
    }
    const auto report =
        in_turn(progress, [&](const Workbench& bench) { return collect_garbage(bench, options); });
    due = BootClock::now() + kCollectionGap;
    if (!report && report.error().code != ECANCELED) {
      log::error("cannot collect the garbage of volume {}: {}", volume_, report.error().describe());
    } else if (report && report->freed_bytes() != 0) {
      log::info("freed {} bytes of volume {}", report->freed_bytes(), volume_);
    }
  }
}

}  // namespace hither::server
