#include "server/chunked/chunk_waits.h"

#include "base/log.h"

namespace hither::server {
namespace {

using namespace std::chrono_literals;

constexpr Duration kFirstPause = 25ms;
constexpr unsigned kMostDoublings = 5;
constexpr Duration kWarningGap = 30s;
constexpr Duration kLongWait = 200ms;

// A proxy says whose its uploads are, and may say anything.
constexpr std::size_t kMostClients = 65536;
constexpr std::size_t kLongestClient = 256;

}  // namespace

bool ChunkWaits::pause(const Error& cause, unsigned failures) {
  std::unique_lock lock(mutex_);
  if (const Instant now = BootClock::now(); now >= next_warning_ && !stopped_) {
    next_warning_ = now + kWarningGap;
    log::warn("reads and writes of volume {} are paused until its store answers: {}", volume_,
              cause.describe());
  }
  return !stopping_.wait_for(lock, kFirstPause * (1U << std::min(failures, kMostDoublings)),
                             [this] { return stopped_; });
}

void ChunkWaits::stop() {
  const std::scoped_lock lock(mutex_);
  stopped_ = true;
  stopping_.notify_all();
}

void ChunkWaits::note_progress(const std::string& client) {
  const std::scoped_lock lock(mutex_);
  if (progress_.size() < kMostClients && client.size() <= kLongestClient) {
    progress_[client] = BootClock::now();
  }
}

std::shared_ptr<void> ChunkWaits::note_wait(const std::string& client) {
  const std::scoped_lock lock(mutex_);
  const auto place = waits_.emplace(waits_.end(), client.substr(0, kLongestClient), BootClock::now());
  return {nullptr, [this, place](void*) {
            const std::scoped_lock again(mutex_);
            waits_.erase(place);
          }};
}

std::map<std::string, Instant> ChunkWaits::take_progress(Instant now) {
  const std::scoped_lock lock(mutex_);
  for (auto wait = waits_.begin(); wait != waits_.end() && wait->second + kLongWait <= now; ++wait) {
    progress_[wait->first] = now;
  }
  return std::exchange(progress_, {});
}

}  // namespace hither::server
