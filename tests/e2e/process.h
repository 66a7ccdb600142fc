#pragma once

#include <sys/types.h>

#include <atomic>
#include <functional>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "base/file.h"

namespace hither::e2e {

using Words = std::vector<std::string>;

Words operator+(Words first, const Words& second);

struct Command {
  Words words;
  Words environment;  ///< NAME=VALUE, over this process's own.
};

/// A child, which inherits no descriptors. It is killed when this goes, or the thread that made it.
class Process {
 public:
  Process(const Command& command, const Descriptor& output, const Descriptor& errors);

  /// Runs `body` in a copy of this process, which exits with 1 if an expectation fails.
  explicit Process(const std::function<void()>& body);

  Process(const Process&) = delete;
  Process& operator=(const Process&) = delete;
  ~Process();

  /// With SIGSTOP, returns once it has stopped.
  void signal(int number) const;

  /// The exit code, or 128 plus the signal that ended it.
  int wait();

  /// Returns when it is gone.
  void kill();

  [[nodiscard]] bool running();

  /// Returns once it sleeps in that system call.
  void await_blocked_in(long system_call);

 private:
  void reap(int options);

  pid_t id_;
  std::optional<int> status_;
};

struct Outcome {
  int status = 0;
  std::string output;
  std::string errors;
};

Outcome run(const Command& command);

/// The command's output. Any exit code but 0 ends the test.
std::string must_run(const Command& command);

/// Runs each in a process of its own, all at once, and expects them to succeed.
void run_together(const std::vector<std::function<void()>>& bodies);

/// Kills this process's children, adopted ones too. Returns how many there were. Reaps none.
int kill_children();

/// Kills and reaps all descendants of this process, which must be a subreaper and own no running Process.
void end_descendants();

/// Polls for another process to reach a state, and ends the test if it never does. Not for what the file
/// system promises to show at once.
void await(std::string_view what, const std::function<bool()>& reached);

/// A flag that is shared with the processes made after it.
class Event {
 public:
  Event();
  Event(const Event&) = delete;
  Event& operator=(const Event&) = delete;
  ~Event();

  void set() { *flag_ = true; }
  [[nodiscard]] bool is_set() const { return *flag_; }
  void wait() const;

 private:
  std::atomic<bool>* flag_;
};

}  // namespace hither::e2e
