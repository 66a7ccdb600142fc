#include "simulation/scenario.h"

#include <fcntl.h>
#include <malloc.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

#include <array>

#include "base/file.h"
#include "base/log.h"
#include "simulation/disk.h"
#include "simulation/require.h"
#include "simulation/workloads.h"
#include "support/temp_folder.h"

namespace hither::simulation {
namespace {

using namespace std::chrono_literals;

constexpr Duration kTimeOfFaults = 20s;
constexpr Duration kTimeToSettle = 5min;
constexpr unsigned kRealSecondsAllowed = 60;

class Scenario {
 public:
  Scenario(const TempFolder& folder, Sabotage sabotage) : server_(folder.path("server"), sabotage) {
    for (std::uint64_t left = 2 + random_below(2); left > 0; --left) {
      const std::string name = fmt::format("client{}", left);
      clients_.emplace_back(name, folder.path(name), server_.port()).path.sabotage = sabotage;
    }
    const std::map<std::string, Workload*> originals{{"registers", add(make_registers(clients_, server_))},
                                                     {"appends", add(make_appends())},
                                                     {"tokens", add(make_tokens())}};
    add(make_counter(server_));
    // A snapshot or a quota changes how all else works, so some runs go without.
    if (one_in(2)) {
      add(make_copies(clients_, server_, originals));
    }
    if (one_in(2)) {
      add(make_quotas(server_));
    }
    if (one_in(4)) {
      add(make_publications(server_));
    }
    if (one_in(4)) {
      add(make_restores(clients_));
    }
    if (one_in(4)) {
      add(make_feed(server_));
    }
    // Runs that dwell on one workload go deeper than those that mix all.
    favourite_ = random_below(workloads_.size());
  }

  void run() {
    server_.boot();
    with_mount([this](Program& program) {
      for (const auto& workload : workloads_) {
        workload->set_up(program);
      }
    });
    store_is_faulty_ = server_.commits_may_fail = one_in(5);
    for (ClientMachine& machine : clients_) {
      machine.boot([this, &machine](client::Core& core, client::Remote& remote, std::size_t number) {
        step(machine, core, remote, number);
      });
    }
    const Instant calm = now() + kTimeOfFaults;
    spawn(this_process(), [] {
      sleep(kTimeOfFaults + kTimeToSettle);
      complain("work does not resume after the faults");
    });
    while (now() < calm) {
      sleep(random_time(8s));
      cause_fault();
    }
    // Locks are not fair, so machines that went on could keep one from a slower machine for ever.
    for (ClientMachine& machine : clients_) {
      machine.begin_shutdown();
    }
    for (ClientMachine& machine : clients_) {
      machine.shut_down();
    }
    server_.commits_may_fail = false;
    restart_server(/*loses_power=*/true);
    with_mount([this](Program& program) {
      for (const auto& workload : workloads_) {
        workload->finish(program);
      }
      const Tree tree = need(program.read_tree(kRootInode));
      for (const auto& workload : workloads_) {
        workload->check(tree);
      }
      need(program.remove_all_in(kRootInode));
    });
    server_.require_nothing_leaked();
  }

 private:
  Workload* add(std::unique_ptr<Workload> workload) {
    return workloads_.emplace_back(std::move(workload)).get();
  }

  void with_mount(const std::function<void(Program&)>& use) {
    ClientMachine& machine = clients_.front();
    std::unique_ptr<client::Client> mounted = machine.mount();
    client::Remote remote(machine.dial());
    Program program(machine, mounted->core(), remote, 0);
    use(program);
    machine.unmount(std::move(mounted));
  }

  void step(ClientMachine& machine, client::Core& core, client::Remote& remote, std::size_t number) {
    sleep(random_time(400ms));
    Program program(machine, core, remote, number, one_in(20) ? now() + random_time(1s) : Instant::max());
    const std::size_t chosen = one_in(2) ? favourite_ : random_below(workloads_.size());
    const Result<void> done = workloads_[chosen]->step(program);
    const int code = done ? 0 : done.error().code;
    const bool explained = (code == EINTR && program.interrupted(true)) || (code == EIO && store_is_faulty_);
    if (!done && !explained) {
      complain(fmt::format("workload {} on {} has got an error: {}", chosen, machine.name,
                           done.error().describe()));
    }
  }

  void cause_fault() {
    ClientMachine& machine =
        *std::next(clients_.begin(), static_cast<std::ptrdiff_t>(random_below(clients_.size())));
    const Duration length = random_time(15s) + (one_in(2) ? ServerMachine::kLeaseTime : 0s);
    const auto jump = [](Process& process) {
      process.clock_error = std::chrono::days(static_cast<int>(random_below(8000)) - 4000);
    };
    const std::array<std::pair<std::string_view, std::function<void()>>, 13> faults{{
        {"its link is cut", [&] { machine.path.cut(length); }},
        {"its link is cut, and its address changes",
         [&] {
           machine.path.cut(length);
           machine.path.sever();
         }},
        {"its address changes", [&] { machine.path.sever(); }},
        {"its connections are reset", [&] { machine.path.reset(); }},
        {"one of its connections is reset", [&] { machine.path.reset_one(); }},
        {"it sleeps", [&] { suspend(machine.process(), length); }},
        {"it is killed", [&] { machine.crash(false); }},
        {"it loses power", [&] { machine.crash(true); }},
        {"it remounts", [&] { machine.remount(); }},
        {"its clock and the server's jump",
         [&] {
           jump(machine.process());
           jump(server_.process());
           server_.calendar_has_jumped = true;
         }},
        {"the server is killed", [&] { restart_server(false); }},
        {"the server loses power", [&] { restart_server(true); }},
        {"the server freezes, and is replaced", [&] { replace_server(length); }},
    }};
    const auto& [what, cause] = faults[random_below(faults.size())];
    log::info("FAULT for {}: {}", machine.name, what);
    cause();
  }

  static void suspend(Process& process, Duration length) {
    freeze(process);
    spawn(this_process(), [&process, length] {
      sleep(length);
      thaw(process);
    });
  }

  void restart_server(bool loses_power) {
    kill(server_.depose());
    if (loses_power) {
      cut_power(server_.folder());
    }
    boot_server();
  }

  void replace_server(Duration length) {
    suspend(server_.depose(), length + ServerMachine::kLeaseTime);
    boot_server();
  }

  /// Its old connections are silent until the new process refuses them.
  void boot_server() {
    for (ClientMachine& machine : clients_) {
      machine.path.sever();
    }
    sleep(random_time(ServerMachine::kLeaseTime));
    for (ClientMachine& machine : clients_) {
      machine.path.reset();
    }
    server_.boot();
  }

  ServerMachine server_;
  std::list<ClientMachine> clients_;
  std::vector<std::unique_ptr<Workload>> workloads_;
  std::size_t favourite_ = 0;
  bool store_is_faulty_ = false;
};

[[noreturn]] void run_child(const TempFolder& folder, std::uint64_t seed, Sabotage sabotage,
                            bool shows_logs) {
  // Processes that are killed never close their files.
  rlimit files{};
  getrlimit(RLIMIT_NOFILE, &files);
  files.rlim_cur = files.rlim_max;
  setrlimit(RLIMIT_NOFILE, &files);
  // Fresh pages cost more than all else that a run does.
  mallopt(M_MMAP_THRESHOLD, 32 * kMiB);  // NOLINT(concurrency-mt-unsafe): there is one thread.
  mallopt(M_TRIM_THRESHOLD, kGiB);       // NOLINT(concurrency-mt-unsafe)
  alarm(kRealSecondsAllowed);            // A wait that system_calls.cpp does not replace would never end.
  if (!shows_logs) {
    dup2(open("/dev/null", O_WRONLY), STDERR_FILENO);
  }
  // Each line takes a lock, so the level would change the course. The logger must exist before other threads
  // do.
  unsetenv("HITHER_LOG");  // NOLINT(concurrency-mt-unsafe)
  log::info("seed {}", seed);
  begin(seed, shows_logs);
  set_ending([&](const std::string& complaint) {
    const std::string text = fmt::format("{} {}", fingerprint(), complaint);
    _exit(write_at(open_file(folder.path("verdict"), O_WRONLY | O_CREAT).value(), 0, text) ? 0 : 1);
  });
  Scenario scenario(folder, sabotage);
  scenario.run();
  complain("");
}

}  // namespace

Verdict simulate(std::uint64_t seed, Sabotage sabotage, bool shows_logs) {
  const TempFolder folder;
  std::fflush(nullptr);
  const pid_t child = fork();
  HITHER_CHECK(child >= 0);
  if (child == 0) {
    // An exception must not carry the child on into the parent's tests.
    [&]() noexcept { run_child(folder, seed, sabotage, shows_logs); }();
  }
  int status = 0;
  waitpid(child, &status, 0);
  const Result<std::string> text = read_file(folder.path("verdict"));
  if (status != 0 || !text) {
    return {.complaint = fmt::format("it has crashed, with the status {}", status)};
  }
  return {.complaint = text->substr(text->find(' ') + 1), .fingerprint = std::stoull(*text)};
}

}  // namespace hither::simulation
