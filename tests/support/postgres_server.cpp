#include "support/postgres_server.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <pwd.h>
#include <sys/prctl.h>
#include <sys/shm.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include <array>
#include <csignal>
#include <filesystem>
#include <fstream>
#include <future>
#include <optional>
#include <sstream>
#include <thread>
#include <vector>

#include "base/file.h"
#include "base/thread_pool.h"
#include "support/reserved_port.h"
#include "support/temp_folder.h"

namespace hither {
namespace {

using Arguments = std::vector<std::string>;

constexpr auto kPatience = std::chrono::seconds(60);

constexpr std::string_view kSettings = R"(
listen_addresses = '127.0.0.1'
unix_socket_directories = ''
shared_buffers = 64MB
dynamic_shared_memory_type = mmap
wal_retrieve_retry_interval = 50ms
wal_keep_size = 256MB
)";

std::string find_programs() {
  std::string newest;
  for (const std::string& version : list_folder("/usr/lib/postgresql").value_or(Arguments())) {
    const std::string folder = "/usr/lib/postgresql/" + version + "/bin/";
    newest = std::filesystem::exists(folder + "initdb") ? folder : newest;
  }
  if (newest.empty()) {
    throw std::runtime_error("PostgreSQL is not installed; install the package postgresql");
  }
  return newest;
}

/// PostgreSQL refuses to run as root.
std::optional<std::pair<uid_t, gid_t>> find_owner() {
  if (geteuid() != 0) {
    return std::nullopt;
  }
  passwd entry{};
  passwd* found = nullptr;
  std::array<char, 4096> strings{};
  if (getpwnam_r("postgres", &entry, strings.data(), strings.size(), &found) != 0 || found == nullptr) {
    throw std::runtime_error("there is no user postgres to run PostgreSQL as");
  }
  return std::pair(entry.pw_uid, entry.pw_gid);
}

struct Node {
  std::string folder;
  ReservedPort port = reserve_port();
  pid_t process = 0;
};

std::string line_of(const std::string& path, int number) {
  std::ifstream file(path);
  std::string line;
  while (number-- > 0 && std::getline(file, line)) {
  }
  return file ? line : "";
}

/// The state and the parent of a process. One that is gone is a zombie.
std::pair<char, pid_t> status_of(const std::string& process) {
  const std::string line = line_of("/proc/" + process + "/stat", 1);
  const std::size_t name_end = line.rfind(") ");
  return name_end == std::string::npos
             ? std::pair('Z', 0)
             : std::pair(line.at(name_end + 2), std::stoi(line.substr(name_end + 4)));
}

template <typename Condition>
void await(std::string_view what, const Condition& holds) {
  for (const auto end = std::chrono::steady_clock::now() + kPatience; !holds();) {
    if (std::chrono::steady_clock::now() > end) {
      throw std::runtime_error(fmt::format("waited in vain for PostgreSQL to {}", what));
    }
    std::this_thread::sleep_for(std::chrono::milliseconds(5));
  }
}

/// Each child has a process group of its own. The parent is stopped first, so that it makes no more.
void signal_all(const Node& node, int signal) {
  const auto await_state = [](pid_t process, std::string_view states) {
    await("obey a signal", [&] { return states.contains(status_of(std::to_string(process)).first); });
  };
  if (node.process == 0) {
    return;
  }
  ::kill(node.process, SIGSTOP);
  await_state(node.process, "TZ");
  std::vector<pid_t> children;
  for (const std::string& name : list_folder("/proc").value_or(Arguments())) {
    if (name.find_first_not_of("0123456789") == std::string::npos && status_of(name).second == node.process) {
      children.push_back(std::stoi(name));
      ::kill(children.back(), signal);
    }
  }
  for (const pid_t child : signal == SIGCONT ? std::vector<pid_t>() : children) {
    await_state(child, signal == SIGKILL ? "ZX" : "TZX");
  }
  ::kill(node.process, signal);
}

void end(Node& node) {
  if (node.process == 0) {
    return;
  }
  signal_all(node, SIGKILL);
  waitpid(std::exchange(node.process, 0), nullptr, 0);
  // Its one segment of System V memory would outlive it.
  int key = 0;
  int segment = 0;
  if (std::istringstream(line_of(node.folder + "/postmaster.pid", 7)) >> key >> segment) {
    shmctl(segment, IPC_RMID, nullptr);
  }
  std::filesystem::remove(node.folder + "/postmaster.pid");
}

}  // namespace

struct PostgresServer::State {
  State() = default;
  State(const State&) = delete;
  State& operator=(const State&) = delete;
  ~State() {
    for (Node& node : nodes) {
      end(node);
    }
  }

  /// The signal for a parent's death comes when the thread that forked ends, so one thread does it all.
  pid_t spawn(Arguments arguments, const std::string& output) {
    arguments.front().insert(0, programs);
    std::vector<char*> pointers;
    for (std::string& argument : arguments) {
      pointers.push_back(argument.data());
    }
    pointers.push_back(nullptr);
    std::packaged_task<pid_t()> task([&] {
      const pid_t parent = getpid();
      const pid_t child = fork();
      if (child == 0) {
        become(pointers, output, parent);
      }
      return child;
    });
    std::future<pid_t> child = task.get_future();
    launcher.post(std::move(task));
    const pid_t process = child.get();
    if (process < 0) {
      throw std::runtime_error("cannot fork");
    }
    return process;
  }

  [[noreturn]] void become(const std::vector<char*>& arguments, const std::string& output,
                           pid_t parent) const {
    const int file = open(output.c_str(), O_WRONLY | O_CREAT | O_TRUNC, 0644);
    dup2(file, STDOUT_FILENO);
    dup2(file, STDERR_FILENO);
    close_range(3, ~0U, 0);
    const bool is_owner =
        !owner || (syscall(SYS_setgroups, 0, nullptr) == 0 && syscall(SYS_setgid, owner->second) == 0 &&
                   syscall(SYS_setuid, owner->first) == 0);
    if (is_owner && prctl(PR_SET_PDEATHSIG, SIGKILL) == 0 && getppid() == parent &&
        chdir(folder.path().c_str()) == 0) {
      const std::array<char*, 1> no_environment{};
      execve(arguments.front(), arguments.data(), no_environment.data());
    }
    _exit(127);
  }

  std::string run(const Arguments& arguments) {
    int status = 0;
    waitpid(spawn(arguments, folder.path("output")), &status, 0);
    std::string output = read_file(folder.path("output")).value_or("");
    if (status != 0) {
      throw std::runtime_error(
          fmt::format("{} failed with status {}: {}", arguments.front(), status, output));
    }
    if (output.ends_with('\n')) {
      output.pop_back();
    }
    return output;
  }

  std::string sql(const Node& node, const Arguments& statements, std::string_view database = "postgres") {
    Arguments arguments{"psql", "-XAtq", "-v", "ON_ERROR_STOP=1", address_of(node, database)};
    for (const std::string& statement : statements) {
      arguments.insert(arguments.end(), {"-c", statement});
    }
    return run(arguments);
  }

  static std::string address_of(const Node& node, std::string_view database = "postgres") {
    return fmt::format("postgresql://postgres:{}@127.0.0.1:{}/{}", kPassword, node.port.number, database);
  }

  void start(Node& node) {
    end(node);
    const std::string log = node.folder + ".log";
    node.process = spawn({"postgres", "-D", node.folder, "-p", std::to_string(node.port.number)}, log);
    await("start", [&] {
      if (status_of(std::to_string(node.process)).first == 'Z') {
        throw std::runtime_error("PostgreSQL did not start: " + read_file(log).value_or(""));
      }
      return line_of(node.folder + "/postmaster.pid", 8).starts_with("ready");
    });
  }

  void await_standby() {
    await("stream", [&] {
      return sql(nodes.at(primary),
                 {"SELECT sync_state FROM pg_stat_replication WHERE state = 'streaming'"}) ==
             (standby == Standby::kSynchronous ? "sync" : "async");
    });
  }

  std::string programs = find_programs();
  std::optional<std::pair<uid_t, gid_t>> owner = find_owner();
  TempFolder folder;
  ThreadPool launcher{1};
  std::array<Node, 2> nodes{Node{.folder = folder.path("first")}, Node{.folder = folder.path("second")}};
  std::size_t primary = 0;
  std::optional<Standby> standby;
};

PostgresServer::PostgresServer() : state_(std::make_unique<State>()) {
  State& state = *state_;
  if (state.owner && chown(state.folder.path().c_str(), state.owner->first, state.owner->second) != 0) {
    throw std::system_error(errno, std::generic_category(), "cannot give PostgreSQL its folder");
  }
  Node& node = state.nodes.front();
  std::ofstream(state.folder.path("password")) << kPassword;
  std::filesystem::permissions(state.folder.path("password"), std::filesystem::perms::others_read,
                               std::filesystem::perm_options::add);
  state.run({"initdb", "-D", node.folder, "-U", "postgres", "--pwfile=password", "--auth=scram-sha-256",
             "--no-sync", "--no-locale", "-E", "UTF8"});
  std::ofstream(node.folder + "/postgresql.conf", std::ios::app) << kSettings;
  state.start(node);
  state.sql(node, {fmt::format("CREATE ROLE {} LOGIN PASSWORD '{}'", kUser, kPassword),
                   fmt::format("CREATE DATABASE hither OWNER {}", kUser)});
}

PostgresServer::~PostgresServer() = default;

std::string PostgresServer::url(std::string_view database) const {
  const std::string second =
      state_->standby ? fmt::format(",127.0.0.1:{}", state_->nodes[1].port.number) : "";
  return fmt::format("postgresql://{}:{}@127.0.0.1:{}{}/{}", kUser, kPassword, state_->nodes[0].port.number,
                     second, database);
}

std::uint16_t PostgresServer::port() const { return state_->nodes.at(state_->primary).port.number; }

std::string PostgresServer::add_database(std::string_view name) {
  sql(fmt::format("CREATE DATABASE {} OWNER {}", name, kUser));
  return url(name);
}

std::string PostgresServer::sql(std::string_view statement, std::string_view database) {
  return state_->sql(state_->nodes.at(state_->primary), {std::string(statement)}, database);
}

void PostgresServer::kill() { end(state_->nodes.at(state_->primary)); }

void PostgresServer::restart() { state_->start(state_->nodes.at(state_->primary)); }

void PostgresServer::freeze() { signal_all(state_->nodes.at(state_->primary), SIGSTOP); }

void PostgresServer::thaw() { signal_all(state_->nodes.at(state_->primary), SIGCONT); }

void PostgresServer::add_standby(Standby kind) {
  State& state = *state_;
  HITHER_CHECK(!state.standby);
  state.standby = kind;
  state.run({"pg_basebackup", "-d", State::address_of(state.nodes[0]), "-D", state.nodes[1].folder,
             "--write-recovery-conf", "--checkpoint=fast", "--no-sync", "--no-manifest"});
  state.start(state.nodes[1]);
  if (kind == Standby::kSynchronous) {
    state.sql(state.nodes[0],
              {"ALTER SYSTEM SET synchronous_standby_names = '*'", "SELECT pg_reload_conf()"});
  }
  state.await_standby();
}

void PostgresServer::kill_standby() { end(state_->nodes[1]); }

void PostgresServer::restart_standby() { state_->start(state_->nodes[1]); }

void PostgresServer::promote() {
  State& state = *state_;
  HITHER_CHECK(state.standby && state.primary == 0);
  state.primary = 1;
  state.sql(state.nodes[1], {"SELECT pg_promote(FALSE)"});
  await("be promoted", [&] { return state.sql(state.nodes[1], {"SELECT pg_is_in_recovery()"}) == "f"; });
}

}  // namespace hither
