// A fortified longjmp refuses to change stacks.
#undef _FORTIFY_SOURCE

#include "simulation/scheduler.h"

#include <sys/file.h>
#include <sys/mman.h>
#include <ucontext.h>

#include <algorithm>
#include <csetjmp>
#include <cstdio>
#include <deque>
#include <map>
#include <random>
#include <unordered_map>

#include "base/bytes.h"
#include "base/result.h"

namespace hither::simulation {

struct Thread {
  std::uint64_t number = 0;
  Process* process = nullptr;
  std::function<void()> body;
  void* stack = nullptr;
  std::jmp_buf resume{};
  bool started = false;
  const void* awaited = nullptr;
  Instant deadline;
  bool timed_out = false;
  bool done = false;
};

namespace {

using namespace std::chrono_literals;

constexpr std::size_t kStackSize = 256 * kKiB;
constexpr std::uint64_t kMostTurnsInOneInstant = 1'000'000;

struct Scheduler {
  std::mt19937_64 random;
  bool tracing = false;
  Instant now{1h};
  Ending ending;
  std::deque<Process> processes;
  std::deque<Thread> threads;
  Thread* current = nullptr;
  std::vector<Thread*> ready;
  std::unordered_map<const void*, std::vector<Thread*>> waiting;
  std::map<std::pair<Instant, std::uint64_t>, Thread*> deadlines;
  std::vector<void*> spare_stacks;
  std::uint64_t turns_in_instant = 0;
  std::uint64_t fingerprint = 0;
};

Scheduler* the = nullptr;

void make_ready(Thread* thread, bool timed_out) {
  const auto waiting = the->waiting.find(thread->awaited);
  std::erase(waiting->second, thread);
  if (waiting->second.empty()) {
    the->waiting.erase(waiting);
  }
  the->deadlines.erase({thread->deadline, thread->number});
  thread->timed_out = timed_out;
  the->ready.push_back(thread);
}

Thread* choose_next() {
  while (true) {
    if (the->ready.empty()) {
      if (the->deadlines.empty()) {
        complain("every thread waits for another");
      }
      Thread* due = the->deadlines.begin()->second;
      if (due->deadline > the->now) {
        the->now = due->deadline;
        the->turns_in_instant = 0;
      }
      make_ready(due, true);
    }
    std::swap(the->ready[random_below(the->ready.size())], the->ready.back());
    Thread* next = the->ready.back();
    the->ready.pop_back();
    if (next->process->state == Process::State::kRunning) {
      return next;
    }
    next->process->frozen.push_back(next);
  }
}

void run_thread();

/// Unlike swapcontext, a jump makes no system call.
void switch_threads(Thread* from, Thread* to) {
  from->started = true;
  if (_setjmp(from->resume) != 0) {
    return;
  }
  if (to->started) {
    _longjmp(to->resume, 1);
  }
  static ucontext_t start;
  getcontext(&start);
  start.uc_stack = {.ss_sp = to->stack, .ss_size = kStackSize};
  makecontext(&start, run_thread, 0);
  setcontext(&start);
}

void give_way() {
  const int error = errno;
  Thread* previous = std::exchange(the->current, choose_next());
  if (++the->turns_in_instant > kMostTurnsInOneInstant) {
    complain("some thread spins");
  }
  the->fingerprint = (the->fingerprint * 1'000'003) ^ the->current->number ^
                     static_cast<std::uint64_t>(the->now.time_since_epoch().count());
  if (previous != the->current) {
    switch_threads(previous, the->current);
  }
  errno = error;
}

void run_thread() {
  Thread* thread = the->current;
  std::exchange(thread->body, {})();
  thread->done = true;
  wake(&thread->done);
  the->spare_stacks.push_back(thread->stack);
  give_way();
}

void* take_stack() {
  if (the->spare_stacks.empty()) {
    return mmap(nullptr, kStackSize, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_STACK, -1, 0);
  }
  void* stack = the->spare_stacks.back();
  the->spare_stacks.pop_back();
  return stack;
}

}  // namespace

void begin(std::uint64_t seed, bool tracing) {
  static Scheduler scheduler{.random = std::mt19937_64(seed), .tracing = tracing};
  the = &scheduler;
  the->current = &the->threads.emplace_back(Thread{.process = &new_process()});
}

bool has_begun() { return the != nullptr; }

void set_ending(Ending ending) { the->ending = std::move(ending); }

void complain(const std::string& complaint) {
  the->ending(complaint);
  std::abort();
}

void trace(const std::string& line) {
  if (the->tracing) {
    std::fprintf(stderr, "%s\n", line.c_str());
  }
}

std::uint64_t fingerprint() { return the->fingerprint; }

std::uint64_t random_below(std::uint64_t limit) { return the->random() % limit; }

bool one_in(std::uint64_t odds) { return random_below(odds) == 0; }

Duration random_time(Duration longest) {
  const std::uint64_t range = static_cast<std::uint64_t>(longest.count()) >> random_below(5);
  return Duration(random_below(range + 1));
}

Instant now() { return the->now; }

void sleep(Duration time) { block(the->current, the->now + time); }

bool block(const void* address, Instant deadline) {
  Thread* thread = the->current;
  thread->awaited = address;
  thread->deadline = deadline;
  the->waiting[address].push_back(thread);
  if (deadline != Instant::max()) {
    the->deadlines.emplace(std::pair{deadline, thread->number}, thread);
  }
  give_way();
  return !thread->timed_out;
}

void wake(const void* address, std::size_t most) {
  for (; most > 0 && has_begun(); --most) {
    const auto waiting = the->waiting.find(address);
    if (waiting == the->waiting.end()) {
      return;
    }
    make_ready(waiting->second[random_below(waiting->second.size())], false);
  }
}

void preempt() {
  if (one_in(500)) {
    sleep(random_time(100ms));
  } else if (!the->ready.empty() && one_in(4)) {
    the->ready.push_back(the->current);
    give_way();
  }
}

Process& new_process() { return the->processes.emplace_back(); }

Process& this_process() { return *the->current->process; }

Thread* this_thread() { return the->current; }

Thread* spawn(Process& process, std::function<void()> body) {
  Thread& thread = the->threads.emplace_back(Thread{
      .number = the->threads.size(), .process = &process, .body = std::move(body), .stack = take_stack()});
  HITHER_CHECK(thread.stack != MAP_FAILED);
  the->ready.push_back(&thread);
  return &thread;
}

void join(Thread* thread) {
  while (!thread->done) {
    block(&thread->done);
  }
}

void kill(Process& process) {
  process.state = Process::State::kDead;
  for (const int file : std::exchange(process.locked_files, {})) {
    flock(file, LOCK_UN);
  }
}

void freeze(Process& process) {
  if (process.state == Process::State::kRunning) {
    process.state = Process::State::kFrozen;
  }
}

void thaw(Process& process) {
  if (process.state == Process::State::kFrozen) {
    process.state = Process::State::kRunning;
    std::ranges::move(std::exchange(process.frozen, {}), std::back_inserter(the->ready));
  }
}

}  // namespace hither::simulation
