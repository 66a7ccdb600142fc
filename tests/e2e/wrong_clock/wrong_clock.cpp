// For LD_PRELOAD. Puts the calendar off by as many seconds as the target of the symbolic link $WRONG_CLOCK
// says.

#include <sys/syscall.h>
#include <unistd.h>

#include <array>
#include <cstdlib>
#include <ctime>

// NOLINTBEGIN(readability-inconsistent-declaration-parameter-name): glibc's are reserved names.
extern "C" int clock_gettime(clockid_t clock, timespec* now) noexcept {
  const auto result = static_cast<int>(syscall(SYS_clock_gettime, clock, now));
  std::array<char, 32> seconds{};
  const char* link = clock == CLOCK_REALTIME ? secure_getenv("WRONG_CLOCK") : nullptr;
  if (link != nullptr && readlink(link, seconds.data(), seconds.size() - 1) > 0) {
    now->tv_sec += std::strtol(seconds.data(), nullptr, 10);
  }
  return result;
}

extern "C" time_t time(time_t* copy) noexcept {
  timespec now{};
  clock_gettime(CLOCK_REALTIME, &now);
  return copy == nullptr ? now.tv_sec : *copy = now.tv_sec;
}
// NOLINTEND(readability-inconsistent-declaration-parameter-name)
