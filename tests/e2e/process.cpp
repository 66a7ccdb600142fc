#include "e2e/process.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <gtest/gtest.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include <csignal>
#include <list>
#include <sstream>
#include <stdexcept>
#include <thread>

#include "support/expect.h"

namespace hither::e2e {
namespace {

constexpr int kCannotRun = 127;
constexpr std::chrono::seconds kPatience{60};
constexpr std::chrono::milliseconds kPollInterval{2};

pid_t fork_tied_child() {
  std::fflush(nullptr);
  const pid_t parent = getpid();
  const pid_t child = fork();
  HITHER_CHECK(child >= 0);
  if (child == 0 && (prctl(PR_SET_PDEATHSIG, SIGKILL) != 0 || getppid() != parent)) {
    _exit(kCannotRun);
  }
  return child;
}

[[noreturn]] void execute(Words words) {
  std::vector<char*> pointers;
  for (std::string& word : words) {
    pointers.push_back(word.data());
  }
  pointers.push_back(nullptr);
  execvp(pointers[0], pointers.data());
  _exit(kCannotRun);
}

std::string content_of(const Descriptor& file) {
  return must(read_file(fmt::format("/proc/self/fd/{}", file.get())));
}

pid_t parent_of(const std::string& process) {
  const std::string line = read_file("/proc/" + process + "/stat").value_or("");
  std::istringstream after_name(line.substr(line.rfind(')') + 1));
  char state = 0;
  pid_t parent = 0;
  after_name >> state >> parent;
  return parent;
}

}  // namespace

Words operator+(Words first, const Words& second) {
  first.insert(first.end(), second.begin(), second.end());
  return first;
}

Process::Process(const Command& command, const Descriptor& output, const Descriptor& errors)
    : id_(fork_tied_child()) {
  if (id_ == 0) {
    dup2(open("/dev/null", O_RDONLY), STDIN_FILENO);
    dup2(output.get(), STDOUT_FILENO);
    dup2(errors.get(), STDERR_FILENO);
    closefrom(STDERR_FILENO + 1);
    execute(Words{"env"} + command.environment + command.words);
  }
}

Process::Process(const std::function<void()>& body) : id_(fork_tied_child()) {
  if (id_ == 0) {
    closefrom(STDERR_FILENO + 1);
    try {
      body();
    } catch (const std::exception& error) {
      ADD_FAILURE() << error.what();
    }
    std::fflush(nullptr);
    _exit(::testing::Test::HasFailure() ? 1 : 0);
  }
}

Process::~Process() { kill(); }

void Process::signal(int number) const {
  if (!status_) {
    ::kill(id_, number);
  }
  if (!status_ && number == SIGSTOP) {
    siginfo_t stopped{};
    TEMP_FAILURE_RETRY(waitid(P_PID, static_cast<id_t>(id_), &stopped, WSTOPPED | WEXITED | WNOWAIT));
  }
}

int Process::wait() {
  reap(0);
  return status_.value_or(kCannotRun);
}

void Process::kill() {
  signal(SIGKILL);
  wait();
}

bool Process::running() {
  reap(WNOHANG);
  return !status_;
}

void Process::await_blocked_in(long system_call) {
  await("a process to block", [&] {
    if (!running()) {
      throw std::runtime_error(fmt::format("a process that should block ended with {}", wait()));
    }
    return must(read_file(fmt::format("/proc/{}/syscall", id_))).starts_with(fmt::format("{} ", system_call));
  });
}

void Process::reap(int options) {
  int status = 0;
  if (!status_ && TEMP_FAILURE_RETRY(waitpid(id_, &status, options)) != 0) {
    status_ = WIFEXITED(status) ? WEXITSTATUS(status) : 128 + WTERMSIG(status);
  }
}

Outcome run(const Command& command) {
  const Descriptor output(memfd_create("output", MFD_CLOEXEC));
  const Descriptor errors(memfd_create("errors", MFD_CLOEXEC));
  const int status = Process(command, output, errors).wait();
  return {.status = status, .output = content_of(output), .errors = content_of(errors)};
}

std::string must_run(const Command& command) {
  const Outcome outcome = run(command);
  if (outcome.status != 0) {
    throw std::runtime_error(fmt::format("{} ended with {}:\n{}{}", ::testing::PrintToString(command.words),
                                         outcome.status, outcome.output, outcome.errors));
  }
  return outcome.output;
}

void run_together(const std::vector<std::function<void()>>& bodies) {
  Event start;
  std::list<Process> processes;
  for (const auto& body : bodies) {
    processes.emplace_back([&] {
      start.wait();
      body();
    });
  }
  start.set();
  for (Process& process : processes) {
    EXPECT_EQ(process.wait(), 0);
  }
}

int kill_children() {
  int count = 0;
  for (const std::string& name : must(list_folder("/proc"))) {
    if (name.find_first_not_of("0123456789") == std::string::npos && parent_of(name) == getpid()) {
      kill(std::stoi(name), SIGKILL);
      ++count;
    }
  }
  return count;
}

void end_descendants() {
  // One child may be unable to die until a grandchild that serves its mount has, so none is waited for.
  await("all processes to end", [] {
    while (waitpid(-1, nullptr, WNOHANG) > 0) {
    }
    return kill_children() == 0;
  });
}

void await(std::string_view what, const std::function<bool()>& reached) {
  const auto deadline = std::chrono::steady_clock::now() + kPatience;
  while (!reached()) {
    if (std::chrono::steady_clock::now() > deadline) {
      throw std::runtime_error(fmt::format("gave up waiting for {}", what));
    }
    std::this_thread::sleep_for(kPollInterval);
  }
}

Event::Event() {
  void* page = mmap(nullptr, sizeof(*flag_), PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
  HITHER_CHECK(page != MAP_FAILED);
  flag_ = new (page) std::atomic<bool>(false);
}

Event::~Event() { munmap(flag_, sizeof(*flag_)); }

void Event::wait() const {
  await("an event", [this] { return is_set(); });
}

}  // namespace hither::e2e
