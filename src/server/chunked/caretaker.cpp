#include "server/chunked/caretaker.h"

#include "base/log.h"
#include "metrics/server_figures.h"
#include "server/sessions/keys.h"

namespace hither::server {
namespace {

using namespace std::chrono_literals;

constexpr Duration kLookGap = 500ms;
constexpr Duration kCollectionGap = 10min;
constexpr Duration kPatienceForRoom = 10s;
constexpr Duration kRoomPollGap = 10ms;

/// After one that took longer and found nothing, uploads do not wait for the next.
constexpr Duration kLongCollection = 2s;

/// After a collection that found nothing, the next waits this many times as long as that took.
constexpr int kRestFactor = 4;

/// Uploads leave this for the small writes that ride with commits, which cannot wait.
constexpr std::uint64_t kHeadroomBytes = 32 * kMiB;

constexpr std::uint64_t kLeastMargin = 64 * kMiB;
constexpr std::uint64_t kUsualMargin = 256 * kMiB;

}  // namespace

std::uint64_t missing_bytes(std::uint64_t free_bytes, const proto::Storage& storage) {
  // A small disk must have room for some history. With much history, each collection is long, and must
  // start early.
  const std::uint64_t margin = std::clamp((free_bytes + storage.stored_bytes()) / 3, kLeastMargin,
                                          std::max(kUsualMargin, storage.history_bytes() / 16));
  // A little more than is lacking, or every write would start a collection.
  return free_bytes < margin ? margin + margin / 4 - free_bytes : 0;
}

Caretaker::Caretaker(Workbench bench, std::string volume)
    : bench_(std::move(bench)),
      volume_(std::move(volume)),
      backlog_(metrics::server().gc_backlog_bytes),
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

Result<Pack> Caretaker::pack(std::span<const VerifiedChunk> chunks) {
  std::uint64_t bytes = 0;
  for (const VerifiedChunk& chunk : chunks) {
    bytes += chunk.stored.size();
  }
  await_room(bytes);
  const bool had_room = bench_.chunks.free_bytes() >= bytes;
  Result<Pack> packed = bench_.chunks.pack(chunks);
  if (packed || packed.error().code != ENOSPC || !had_room) {
    return packed;
  }
  await_room(bytes);  // Other uploads took it.
  return bench_.chunks.pack(chunks);
}

/// The headroom is worth one collection. The bytes themselves are worth as many as are of use.
void Caretaker::await_room(std::uint64_t bytes) {
  const Instant deadline = BootClock::now() + kPatienceForRoom;
  std::optional<std::uint64_t> earlier_looks;
  for (std::uint64_t room = bench_.chunks.free_bytes(); room < std::min(bytes + kHeadroomBytes, kLeastMargin);
       room = bench_.chunks.free_bytes()) {
    std::unique_lock lock(mutex_);
    earlier_looks = earlier_looks.value_or(looks_);
    const Instant now = BootClock::now();
    if (now >= deadline) {
      // A long job has the turn. Reads share these threads, so the next uploads must not wait as well.
      hopeless_until_ = std::max(hopeless_until_, now + kRestFactor * kPatienceForRoom);
    }
    if ((room >= bytes ? last_finished_look_ : last_futile_look_) > *earlier_looks || now < hopeless_until_) {
      return;
    }
    if (!std::exchange(asked_, true)) {
      changed_.notify_all();
    }
    changed_.wait_for(lock, kRoomPollGap);
  }
}

void Caretaker::stop() {
  thread_ = {};
  const std::scoped_lock lock(mutex_);
  hopeless_until_ = Instant::max();
}

void Caretaker::run(const std::stop_token& stop) {
  const Progress progress = [&](std::string_view) {
    return stop.stop_requested() ? fail(ECANCELED) : Result<void>();
  };
  Instant due = BootClock::now() + kCollectionGap;
  Instant rested;
  kv::Version futile_version = 0;
  while (!stop.stop_requested()) {
    std::unique_lock lock(mutex_);
    changed_.wait_for(lock, stop, kLookGap, [this] { return asked_; });
    const bool asked = std::exchange(asked_, false);
    const std::uint64_t look = ++looks_;
    lock.unlock();

    const Instant began = BootClock::now();
    const std::uint64_t missing = measure(progress);
    const kv::Version latest = missing == 0 ? 0 : bench_.metadata.latest_version().value_or(0);
    if (began < due && (missing == 0 || (!asked && (latest == futile_version || began < rested)))) {
      if (asked) {
        finish_look(look, /*futile=*/true, {});
      }
      continue;
    }
    const bool futile = !collect(missing, progress) && missing != 0;
    const Instant ended = BootClock::now();
    due = ended + kCollectionGap;
    futile_version = futile ? latest : 0;
    rested = futile ? ended + kRestFactor * std::min(ended - began, kPatienceForRoom) : ended;
    finish_look(look, futile, ended - began > kLongCollection ? rested : ended);
  }
}

void Caretaker::finish_look(std::uint64_t look, bool futile, Instant hopeless_until) {
  const std::scoped_lock lock(mutex_);
  last_finished_look_ = look;
  last_futile_look_ = futile ? look : last_futile_look_;
  hopeless_until_ = hopeless_until;
  changed_.notify_all();
}

std::uint64_t Caretaker::measure(const Progress& progress) {
  const std::uint64_t free_bytes = bench_.chunks.free_bytes();
  // A store that cannot tell has no room for uploads, but that must not cost the history.
  if (free_bytes == 0 && bench_.objects.free_bytes().value_or(kLeastMargin) >= kLeastMargin) {
    return 0;
  }
  const RowWalk present{.store = bench_.metadata, .progress = progress};
  const proto::Storage storage = present.read<proto::Storage>(keys::storage()).value_or(proto::Storage());
  backlog_.set(storage.history_bytes());
  return missing_bytes(free_bytes, storage);
}

bool Caretaker::collect(std::uint64_t missing, const Progress& progress) {
  CollectOptions options;
  if (missing != 0) {
    options.grace = {};
  }
  const auto report =
      in_turn(progress, [&](const Workbench& bench) { return collect_garbage(bench, options, missing); });
  if (!report && report.error().code != ECANCELED) {
    log::error("cannot collect the garbage of volume {}: {}", volume_, report.error().describe());
  } else if (report && report->freed_bytes() != 0) {
    log::info("freed {} bytes of volume {}{}", report->freed_bytes(), volume_,
              missing == 0 ? "" : ", whose disk is short of space");
  }
  return report && (report->chunks() != 0 || report->freed_bytes() != 0);
}

}  // namespace hither::server
