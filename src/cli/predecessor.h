#pragma once

#include <cerrno>
#include <chrono>
#include <thread>

namespace hither::cli {

/// `Daemon::start()`, with a second's patience for a folder that is locked: a server or a proxy that was just
/// killed holds its folder until the kernel has cleared it away.
template <typename Daemon>
auto start_after_predecessor(const auto& options) {
  constexpr int kAttempts = 20;
  constexpr std::chrono::milliseconds kPause{50};
  for (int attempt = 1;; ++attempt) {
    auto started = Daemon::start(options);
    if (started || started.error().code != EWOULDBLOCK || attempt == kAttempts) {
      return started;
    }
    std::this_thread::sleep_for(kPause);
  }
}

}  // namespace hither::cli
