// Replaces the C library's threads, clocks, randomness and syncs for the whole program, the C++ library
// included. Until a simulation begins there is only one thread, and the rest goes to the real functions.

#include <dlfcn.h>
#include <linux/futex.h>
#include <pthread.h>
#include <sys/file.h>
#include <sys/random.h>
#include <sys/single_threaded.h>
#include <sys/statvfs.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cstdarg>
#include <span>
#include <utility>

#include "base/bytes.h"
#include "simulation/disk.h"
#include "simulation/scheduler.h"

namespace sim = hither::simulation;
using hither::Duration;
using hither::Instant;

#define REAL(function) reinterpret_cast<decltype(&(function))>(dlsym(RTLD_NEXT, #function))

namespace {

constexpr std::chrono::years kCalendarAtStart{60};

Duration lead_of(clockid_t clock) {
  return clock == CLOCK_REALTIME ? kCalendarAtStart + sim::this_process().clock_error : Duration();
}

Duration to_duration(const timespec& time) {
  return std::chrono::seconds(time.tv_sec) + Duration(time.tv_nsec);
}

int take(pthread_mutex_t* mutex) {
  while (std::exchange(mutex->__data.__lock, 1) != 0) {
    sim::block(mutex);
  }
  return 0;
}

int await_signal(pthread_cond_t* condition, pthread_mutex_t* mutex, Instant deadline) {
  pthread_mutex_unlock(mutex);
  const bool signalled = sim::block(condition, deadline);
  take(mutex);
  return signalled ? 0 : ETIMEDOUT;
}

/// Only what the C++ library uses for its futures and semaphores.
long futex(const int* word, long operation, int value, const timespec* deadline) {
  if ((operation & FUTEX_CMD_MASK) == FUTEX_WAKE) {
    sim::wake(word);
  } else if (*word == value &&
             !sim::block(word, deadline == nullptr ? Instant::max() : Instant(to_duration(*deadline)))) {
    errno = ETIMEDOUT;
    return -1;
  }
  return 0;
}

}  // namespace

// NOLINTBEGIN(readability-inconsistent-declaration-parameter-name): glibc's are reserved names.
extern "C" {

int pthread_create(pthread_t* id, const pthread_attr_t* /*unused*/, void* (*body)(void*),
                   void* argument) noexcept {
  __libc_single_threaded = 0;  // Else a request to stop does not wake a thread that waits for its callback.
  *id = reinterpret_cast<pthread_t>(sim::spawn(sim::this_process(), [=] { body(argument); }));
  return 0;
}

int pthread_join(pthread_t id, void** /*unused*/) {
  sim::join(reinterpret_cast<sim::Thread*>(id));
  return 0;
}

pthread_t pthread_self() noexcept {
  return sim::has_begun() ? reinterpret_cast<pthread_t>(sim::this_thread()) : REAL(pthread_self)();
}

int pthread_mutex_lock(pthread_mutex_t* mutex) noexcept {
  if (sim::has_begun()) {
    sim::preempt();
  }
  return take(mutex);
}

int pthread_mutex_trylock(pthread_mutex_t* mutex) noexcept {
  return std::exchange(mutex->__data.__lock, 1) == 0 ? 0 : EBUSY;
}

int pthread_mutex_unlock(pthread_mutex_t* mutex) noexcept {
  mutex->__data.__lock = 0;
  sim::wake(mutex);
  return 0;
}

int pthread_cond_wait(pthread_cond_t* condition, pthread_mutex_t* mutex) {
  return await_signal(condition, mutex, Instant::max());
}

int pthread_cond_clockwait(pthread_cond_t* condition, pthread_mutex_t* mutex, clockid_t clock,
                           const timespec* deadline) {
  return await_signal(condition, mutex, Instant(to_duration(*deadline) - lead_of(clock)));
}

int pthread_cond_signal(pthread_cond_t* condition) noexcept {
  sim::wake(condition, 1);
  return 0;
}

int pthread_cond_broadcast(pthread_cond_t* condition) noexcept {
  sim::wake(condition);
  return 0;
}

int pthread_once(pthread_once_t* state, void (*body)()) {
  constexpr pthread_once_t kRunning = 1;
  constexpr pthread_once_t kDone = 2;
  if (*state == PTHREAD_ONCE_INIT) {
    *state = kRunning;
    body();
    *state = kDone;
    sim::wake(state);
  }
  while (*state != kDone) {
    sim::block(state);
  }
  return 0;
}

long syscall(long number, ...) noexcept {
  std::array<long, 6> words{};
  va_list list;
  va_start(list, number);
  for (long& word : words) {
    word = va_arg(list, long);
  }
  va_end(list);
  if (number == SYS_futex && sim::has_begun()) {
    return futex(reinterpret_cast<int*>(words[0]), words[1], static_cast<int>(words[2]),
                 reinterpret_cast<timespec*>(words[3]));
  }
  return REAL(syscall)(number, words[0], words[1], words[2], words[3], words[4], words[5]);
}

int clock_gettime(clockid_t clock, timespec* time) noexcept {
  if (!sim::has_begun()) {
    return REAL(clock_gettime)(clock, time);
  }
  const auto [seconds, nanoseconds] =
      std::div((sim::now().time_since_epoch() + lead_of(clock)).count(), 1'000'000'000L);
  *time = {.tv_sec = seconds, .tv_nsec = nanoseconds};
  return 0;
}

time_t time(time_t* copy) noexcept {
  timespec now{};
  clock_gettime(CLOCK_REALTIME, &now);
  return copy == nullptr ? now.tv_sec : *copy = now.tv_sec;
}

int nanosleep(const timespec* time, timespec* left) {
  if (!sim::has_begun()) {
    return REAL(nanosleep)(time, left);
  }
  sim::sleep(to_duration(*time));
  return 0;
}

ssize_t getrandom(void* bytes, size_t count, unsigned flags) {
  if (!sim::has_begun()) {
    return REAL(getrandom)(bytes, count, flags);
  }
  std::ranges::generate(std::span(static_cast<char*>(bytes), count),
                        [] { return static_cast<char>(sim::random_below(256)); });
  return static_cast<ssize_t>(count);
}

int fsync(int file) {
  if (!sim::has_begun()) {
    return REAL(fsync)(file);
  }
  sim::sync_slowly(file);
  return 0;
}

int fdatasync(int file) { return fsync(file); }

int statvfs(const char* path, struct statvfs* space) noexcept {
  if (!sim::has_begun()) {
    return REAL(statvfs)(path, space);
  }
  *space = {.f_frsize = hither::kMiB, .f_bavail = hither::kMiB};
  return 0;
}

// A process that is killed lets go of the files that it has locked and not closed.

int flock(int file, int operation) noexcept {
  if (sim::has_begun() && operation != LOCK_UN) {
    sim::this_process().locked_files.push_back(file);
  }
  return REAL(flock)(file, operation);
}

int close(int file) {
  static const auto real = REAL(close);
  if (sim::has_begun()) {
    std::erase(sim::this_process().locked_files, file);
  }
  return real(file);
}

}  // extern "C"
// NOLINTEND(readability-inconsistent-declaration-parameter-name)
