#include "e2e/machines.h"

#include <fmt/core.h>
#include <linux/magic.h>
#include <netinet/in.h>
#include <sys/socket.h>
#include <sys/vfs.h>

#include <csignal>
#include <stdexcept>

#include "support/reserved_port.h"

namespace hither::e2e {
namespace {

sockaddr_in loopback(std::uint16_t port) {
  return {.sin_family = AF_INET, .sin_port = htons(port), .sin_addr = {htonl(INADDR_LOOPBACK)}};
}

/// A port or a mount answers before the start is over, so this waits for the last line that a start logs.
void start_daemon(std::optional<Process>& process, Command command, const Path& log_path,
                  std::string_view last_line) {
  const Descriptor log = must_open(log_path, O_WRONLY | O_CREAT | O_APPEND);
  const std::size_t earlier = get(log_path).size();
  command.environment = Words{"HITHER_LOG=info"} + command.environment;
  process.emplace(command, log, log);
  await(log_path.text(), [&] {
    if (!process->running()) {
      throw std::runtime_error(
          fmt::format("ended with {} at the start: {}", process->wait(), log_path.text()));
    }
    return get(log_path).find(last_line, earlier) != std::string::npos;
  });
}

}  // namespace

std::string program() {
  const char* chosen = secure_getenv("HITHER");
  return chosen != nullptr ? chosen : HITHER_PROGRAM;
}

Server::Server(Path home, Words flags) : home_(std::move(home)), flags_(std::move(flags)) {
  make_folder(home_);
  ReservedPort port = reserve_port();
  reservation_ = std::move(port.holder);
  port_ = port.number;
}

void Server::block_udp() {
  udp_hole_ = Descriptor(socket(AF_INET, SOCK_DGRAM | SOCK_CLOEXEC, 0));
  const sockaddr_in address = loopback(port_);
  must(sys(bind(udp_hole_.get(), reinterpret_cast<const sockaddr*>(&address), sizeof(address))));
}

void Server::start() {
  Command serving = command(Words{"serve", "--listen", numbered(host_, port_)} + flags_);
  serving.environment = environment_;
  start_daemon(process_, serving, home_ / "serve.log", "; invitations lead to ");
}

void Server::stop() {
  signal(SIGTERM);
  EXPECT_EQ(process_->wait(), 0) << "of the server";
  process_.reset();
}

Command Server::command(const Words& words) const {
  return {.words = Words{program()} + words + Words{"--data", data().text()}};
}

std::string Server::invite(const Words& flags) const {
  const std::string line = must_run(command(Words{"invite"} + flags));
  return line.substr(0, line.find('\n'));
}

Result<Descriptor> Server::connect() const {
  Descriptor connection(socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0));
  const sockaddr_in address = loopback(port_);
  HITHER_TRY(sys(::connect(connection.get(), reinterpret_cast<const sockaddr*>(&address), sizeof(address))));
  return connection;
}

Client::Client(Path home, std::optional<uid_t> user) : home_(std::move(home)) {
  for (const Path& folder : {home_, root(), home_ / "run"}) {
    make_folder(folder);
    if (user) {
      must(sys(chown(folder, *user, *user)));
    }
  }
  if (user) {
    launcher_ = {"setpriv",
                 fmt::format("--reuid={}", *user),
                 fmt::format("--regid={}", *user),
                 "--clear-groups",
                 "--pdeathsig=keep",
                 "--inh-caps=+sys_admin,+dac_override",
                 "--ambient-caps=+sys_admin,+dac_override"};
  }
}

Command Client::command(const Words& words) const {
  const std::string& home = home_.text();
  return {.words = launcher_ + Words{program()} + words,
          .environment = {"HOME=" + home, "XDG_CONFIG_HOME=" + home + "/config",
                          "XDG_CACHE_HOME=" + home + "/cache", "XDG_STATE_HOME=" + home + "/state",
                          "XDG_DATA_HOME=" + home + "/share", "XDG_RUNTIME_DIR=" + home + "/run"}};
}

void Client::join(const std::string& invitation) const {
  must_run(command({"join", invitation, "--name", kProfile}));
}

void Client::mount(MountOptions options) {
  options_ = std::move(options);
  Command mounting = command(Words{"mount", kProfile, root().text(), "--foreground"} + options_.flags);
  mounting.environment = mounting.environment + options_.environment;
  start_daemon(process_, mounting, home_ / "mount.log", "info: mounted '");
  struct statfs status{};
  must(sys(statfs(root(), &status)));
  ASSERT_EQ(status.f_type, FUSE_SUPER_MAGIC);
}

void Client::unmount() {
  must_run(command({"unmount", root().text()}));
  EXPECT_EQ(await_exit(), 0) << "of the mount at " << root().text();
}

void Client::remount() {
  unmount();
  mount(options_);
}

void Client::sync() const { must_run(command({"sync", root().text()})); }

int Client::await_exit() {
  const int code = process_->wait();
  process_.reset();
  return code;
}

std::string Client::status(const std::string& field) const {
  const std::string json = must_run(command({"status", root().text(), "--json"}));
  const std::string key = fmt::format("\"{}\":", field);
  const std::size_t found = json.find(key);
  if (found == std::string::npos) {
    throw std::runtime_error(fmt::format("no {} in {}", field, json));
  }
  const std::string rest = json.substr(found + key.size());
  return rest.substr(0, rest.find_first_of(",}"));
}

void Client::delete_cache() const { must_run({.words = {"rm", "-rf", (home_ / "cache").text()}}); }

void Client::delete_state() const { must_run({.words = {"rm", "-rf", state().text()}}); }

}  // namespace hither::e2e
