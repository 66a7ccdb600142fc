#include "bench/trial.h"

#include <fcntl.h>
#include <unistd.h>

#include <algorithm>

#include "base/file.h"

namespace hither::bench {

Result<void> Trial::settle() const {
  HITHER_ASSIGN(const Descriptor folder, open_file(folder_, O_RDONLY | O_DIRECTORY));
  // Some file systems cannot sync a directory, and say EINVAL.
  if (syncfs(folder.get()) != 0 || (fsync(folder.get()) != 0 && errno != EINVAL)) {
    return fail_with_errno("cannot sync " + folder_);
  }
  return options_.settle();
}

Result<void> Trial::go_on() const { return options_.told_to_stop() ? fail(EINTR) : Result<void>(); }

Result<void> Trial::start() {
  HITHER_TRY(settle());
  HITHER_ASSIGN(traffic_before_, read_traffic(options_.interface));
  started_ = BootClock::now();
  return {};
}

Result<void> Trial::time(const std::function<Result<void>()>& operation) {
  HITHER_TRY(go_on());
  const Instant began = BootClock::now();
  HITHER_TRY(operation());
  times_ms_.push_back(in_ms(BootClock::now() - began));
  return {};
}

Result<void> Trial::stop() {
  figures_.duration_s = std::chrono::duration<double>(BootClock::now() - started_).count();
  HITHER_ASSIGN(const Traffic traffic, read_traffic(options_.interface));
  // The sum falls when an interface goes away.
  figures_.bytes_in = traffic.in - std::min(traffic.in, traffic_before_.in);
  figures_.bytes_out = traffic.out - std::min(traffic.out, traffic_before_.out);
  std::ranges::sort(times_ms_);
  figures_.ops = times_ms_.size();
  figures_.p50_ms = percentile(times_ms_, 50);
  figures_.p99_ms = percentile(times_ms_, 99);
  return {};
}

}  // namespace hither::bench
