#include "simulation/client_machine.h"

#include <algorithm>
#include <filesystem>

#include "base/file.h"
#include "base/log.h"
#include "simulation/disk.h"
#include "simulation/require.h"

namespace hither::simulation {

using namespace std::chrono_literals;

ClientMachine::ClientMachine(std::string own_name, const std::string& folder, const Port& port)
    : name(std::move(own_name)),
      path(name, port),
      folder_(folder),
      options_{.state_folder = folder + "/state",
               .cache_folder = folder + "/cache",
               .cache_size = one_in(3) ? kGiB : 0,
               .memory_size = one_in(2) ? 128 * kKiB : 16 * kMiB,
               .dirty_size = one_in(4) ? 64 * kKiB : kGiB,
               .fsync_local = one_in(3),
               .label = name} {
  std::filesystem::create_directory(folder_);
}

void ClientMachine::boot(Step step) {
  step_ = std::move(step);
  process_ = &new_process();
  thread_ = spawn(*process_, [this] { run(); });
}

void ClientMachine::crash(bool loses_power) {
  kill(*process_);
  ++crashes;
  if (loses_power) {
    ++power_cuts;
    path.sever();
    cut_power(folder_);
  } else {
    path.reset();
  }
  boot(step_);
}

void ClientMachine::shut_down() {
  begin_shutdown();
  join(thread_);
}

std::unique_ptr<client::Client> ClientMachine::mount(const std::string& snapshot) {
  client::Options options = options_;
  options.snapshot = snapshot;
  sleep(one_in(3) ? random_time(12s) : 0s);
  while (true) {
    auto mounted = client::Client::connect(dial(), options);
    if (mounted) {
      return *std::move(mounted);
    }
    log::info("{} cannot mount: {}", name, mounted.error().describe());
    sleep(300ms);
  }
}

void ClientMachine::unmount(std::unique_ptr<client::Client> mounted) {
  client::Call call;
  while (!mounted->sync(call)) {
    sleep(100ms);  // It has reported a conflict, or that the server's store is failing.
  }
  for (const std::string& conflict : mounted->status().conflicts) {
    reports += conflict + "\n";
  }
  need(mounted->close(call));
}

void ClientMachine::run() {
  client::Remote remote(dial());
  do {
    std::unique_ptr<client::Client> mounted = mount();
    mounted_ = mounted.get();
    std::vector<Thread*> programs;
    programs.reserve(kPrograms);
    for (std::size_t program = 0; program < kPrograms; ++program) {
      programs.push_back(spawn(this_process(), [&, program, wanted = mounts_wanted_] {
        while (!shutting_down_ && mounts_wanted_ == wanted) {
          step_(mounted->core(), remote, program);
        }
      }));
    }
    std::ranges::for_each(programs, join);
    unmount(std::move(mounted));
  } while (!shutting_down_ || has_journals());
}

bool ClientMachine::has_journals() const {
  const std::string volumes = options_.state_folder + "/journals/";
  return std::ranges::any_of(need(list_folder(volumes)), [&](const std::string& volume) {
    return !need(list_folder(volumes + volume)).empty();
  });
}

}  // namespace hither::simulation
