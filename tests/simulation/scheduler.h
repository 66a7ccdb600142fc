#pragma once

#include <cstdint>
#include <functional>
#include <limits>
#include <string>
#include <vector>

#include "base/clock.h"

/// Runs every thread of the simulated machines in turn on one real thread, in an order that the seed decides.
/// Time stands still until all of them wait. system_calls.cpp puts this under the C library's threads and
/// clocks, so the product runs unchanged. A real process holds one simulation, and ends with it.
namespace hither::simulation {

struct Thread;

/// A program on a simulated machine. A new thread belongs to the same one as its maker.
struct Process {
  enum class State : std::uint8_t { kRunning, kFrozen, kDead };

  State state = State::kRunning;
  Duration clock_error{};  ///< Of its calendar.
  bool skips_file_syncs = false;
  std::vector<Thread*> frozen;
  std::vector<int> locked_files;
};

/// Makes the caller the first thread.
void begin(std::uint64_t seed, bool tracing);
[[nodiscard]] bool has_begun();

/// Ends the real process. `complaint` is empty if all went well.
using Ending = std::function<void(const std::string& complaint)>;
void set_ending(Ending ending);
[[noreturn]] void complain(const std::string& complaint);

/// A line on standard error, if tracing. Unlike the log it takes no lock, so it does not change the course.
void trace(const std::string& line);

/// Of every turn that a thread has taken, and when.
[[nodiscard]] std::uint64_t fingerprint();

[[nodiscard]] std::uint64_t random_below(std::uint64_t limit);
[[nodiscard]] bool one_in(std::uint64_t odds);

/// Up to `longest`, with short times the most likely.
[[nodiscard]] Duration random_time(Duration longest);

[[nodiscard]] Instant now();
void sleep(Duration time);

/// Waits for wake() on the same address. False at the deadline.
bool block(const void* address, Instant deadline = Instant::max());
void wake(const void* address, std::size_t most = std::numeric_limits<std::size_t>::max());

/// Now and then lets other threads go first, or stalls this one for a while.
void preempt();

Process& new_process();
Process& this_process();
Thread* this_thread();
Thread* spawn(Process& process, std::function<void()> body);
void join(Thread* thread);

/// Its threads never run again, and no destructor does. Not for the caller's own process.
void kill(Process& process);
void freeze(Process& process);
void thaw(Process& process);

}  // namespace hither::simulation
