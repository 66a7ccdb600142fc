// Many threads and clients, against a model.

#include <linux/fs.h>

#include <algorithm>
#include <future>
#include <random>
#include <ranges>

#include "chunk/samples.h"
#include "client/rig.h"

namespace hither::client {
namespace {

using namespace std::chrono_literals;
using chunk::noise;

/// Makes each call through a client chosen at random, on names of its own in directories that all share. So
/// its model is sequential, and every stale answer or lost change shows as a difference from it.
class Worker {
 public:
  Worker(std::vector<Machine*> machines, char name, unsigned seed)
      : machines_(std::move(machines)), name_(name), random_(seed * 256 + static_cast<unsigned>(name)) {}

  void step() {
    if (below(12) == 0) {
      disturb(any_machine().wire);
    }
    const std::string path = any_path();
    if (!files_.contains(path) || below(4) == 0) {
      write(path);
    } else {
      change(path, any_path());
    }
    // Half of the changes go unchecked for now, so that several pile up on one client.
    if (below(2) == 0) {
      const auto found = files_.find(path);
      EXPECT_TRUE(any_machine().read(path) == (found == files_.end() ? "(absent)" : *found->second)) << path;
    }
  }

  void add_files_to(Files& all) const {
    for (const auto& [path, content] : files_) {
      all[path] = *content;
    }
  }

  /// Its entries in the log are its name and a count, in order.
  void check_log(std::string_view log) const {
    char count = 0;
    for (; log.size() >= 2; log.remove_prefix(2)) {
      if (log[0] == name_) {
        EXPECT_EQ(log[1], count++);
      }
    }
    EXPECT_EQ(count, appends_);
  }

 private:
  std::size_t below(std::size_t limit) { return random_() % limit; }
  Machine& any_machine() { return *machines_[below(machines_.size())]; }

  std::string any_path() {
    const std::string directory = below(2) == 0 ? "left/" : "right/";
    return directory + name_ + std::to_string(below(3));
  }

  void disturb(Wire& wire) {
    if (below(3) == 0) {
      wire.cut();
    } else {
      wire.lose_reply(below(2) == 0 ? proto::VERB_COMMIT : proto::VERB_ACQUIRE);
    }
  }

  void write(const std::string& path) {
    const std::size_t length = below(16) == 0 ? 600 * kKiB : 1 + below(3000);
    const std::size_t offset = below(5000);
    const std::string bytes = noise(length, random_());
    any_machine().write(path, bytes, offset);
    std::string& content = *files_.try_emplace(path, std::make_shared<std::string>()).first->second;
    content.resize(std::max(content.size(), offset + length));
    content.replace(offset, length, bytes);
  }

  void change(const std::string& path, const std::string& other) {
    Machine& machine = any_machine();
    const bool taken = files_.contains(other);
    const std::size_t kind = below(5);
    if (kind == 0) {
      files_[path]->resize(below(6000));
      machine.change(path, {.size = files_[path]->size()});
    } else if (kind == 1) {
      machine.remove(path);
      files_.erase(path);
    } else if (kind == 2) {
      machine.rename(path, other);
      if (files_[other] != files_[path]) {
        files_[other] = files_.extract(path).mapped();
      }
    } else if (kind == 3 && taken) {
      machine.rename(path, other, RENAME_EXCHANGE);
      std::swap(files_[path], files_[other]);
    } else if (kind == 3) {
      machine.link(path, other);
      files_[other] = files_[path];
    } else {
      must(machine.open("log").write(0, std::string{name_, appends_++}, {.append = true}));
    }
  }

  std::vector<Machine*> machines_;
  char name_;
  std::mt19937_64 random_;
  std::map<std::string, std::shared_ptr<std::string>> files_;  // Hard links share their content.
  char appends_ = 0;
};

/// The parameter is the seed. With an odd one the server also restarts, twice.
using Crowd = testing::TestWithParam<unsigned>;

TEST_P(Crowd, AgreesWithItsModelThroughCutsLostRepliesAndCollection) {
  constexpr int kSteps = 90;
  const bool restarts = GetParam() % 2 == 1;
  Rig rig(1h, /*on_disk=*/restarts);
  const std::vector machines{&rig.add_machine(), &rig.add_machine(), &rig.add_machine()};
  machines[0]->make_directory("left");
  machines[1]->make_directory("right");
  machines[2]->write("log", "");

  std::vector<Worker> workers;
  for (const char name : {'a', 'b', 'c', 'd'}) {
    workers.emplace_back(machines, name, GetParam());
  }
  const auto work = [&](Worker* worker) {
    for (int step = 1; step < kSteps && !HasFailure(); ++step) {
      worker->step();
      if (restarts && worker == workers.data() && step % (kSteps / 3) == 0) {
        rig.restart_server();
      }
      if (worker == workers.data()) {
        rig.collect_garbage();
      }
    }
  };
  std::list<std::future<void>> threads;
  for (Worker& worker : workers) {
    threads.push_back(std::async(std::launch::async, work, &worker));
  }
  for (std::future<void>& thread : threads) {
    thread.get();
  }

  Files expected{{"left/", ""}, {"right/", ""}, {"log", machines[0]->read("log")}};
  for (const Worker& worker : workers) {
    worker.add_files_to(expected);
    worker.check_log(expected["log"]);
  }
  for (Machine* machine : machines) {
    EXPECT_OK(machine->sync());
    EXPECT_TRUE(machine->files() == expected);
  }
  Machine& last = rig.add_machine();
  EXPECT_TRUE(last.files() == expected);
  rig.check();

  for (Machine* machine : machines) {
    EXPECT_OK(machine->close());
  }
  for (const auto& [path, content] : expected | std::views::reverse) {
    last.remove(path.substr(0, path.find_last_not_of('/') + 1));
  }
  EXPECT_OK(last.close());
  rig.collect_garbage();
  const proto::CheckReport left = rig.check();
  EXPECT_EQ(std::tuple(left.inodes(), left.chunks(), left.objects()), std::tuple(1U, 0U, 0U));
}

INSTANTIATE_TEST_SUITE_P(Seeds, Crowd, testing::Range(0U, 4U));

}  // namespace
}  // namespace hither::client
