#pragma once

#include <cstdint>
#include <optional>
#include <string>

#include "e2e/files.h"
#include "e2e/process.h"

/// A server and its clients, each run through the real program and kept in a folder of its own.
namespace hither::e2e {

/// $HITHER, or the program of this build.
std::string program();

/// For tests that kill a side, whose session then holds the others up for a lease time.
inline const Words kShortLease{"--lease-time", "2s"};

class Server {
 public:
  /// Keeps a loopback port for itself, also while it is not running.
  Server(Path home, Words flags);

  /// From the next start on. Only for a test that has a network of its own.
  void listen_on_every_address() { host_ = "0.0.0.0:"; }

  /// For the next start: NAME=VALUE.
  void set_environment(Words environment) { environment_ = std::move(environment); }

  /// While it is not running. It then finds its UDP port taken, by a socket that answers nothing.
  void block_udp();

  /// Returns once it has started, and has logged all of that.
  void start();

  /// With SIGTERM, expecting a clean exit.
  void stop();
  void kill() { process_.reset(); }
  void signal(int number) const { process_->signal(number); }
  [[nodiscard]] bool started() const { return process_.has_value(); }

  /// `hither WORDS --data DIR`.
  [[nodiscard]] Command command(const Words& words) const;
  [[nodiscard]] std::string invite(const Words& flags = {}) const;

  /// A plain TCP connection.
  [[nodiscard]] Result<Descriptor> connect() const;

  [[nodiscard]] Path data() const { return home_ / "data"; }
  [[nodiscard]] std::string log() const { return get(home_ / "serve.log"); }
  [[nodiscard]] std::string address() const { return numbered("127.0.0.1:", port_); }

 private:
  Path home_;
  Words flags_;
  Words environment_;
  std::string host_ = "127.0.0.1:";
  Descriptor reservation_;
  Descriptor udp_hole_;
  std::uint16_t port_ = 0;
  std::optional<Process> process_;
};

struct MountOptions {
  Words flags;
  Words environment;
};

class Client {
 public:
  static constexpr const char* kProfile = "far";

  /// Only root may name a `user`, who is then given the capabilities to mount.
  explicit Client(Path home, std::optional<uid_t> user = std::nullopt);

  /// `hither WORDS`, with this client's folders.
  [[nodiscard]] Command command(const Words& words) const;

  /// Puts these words before all its later commands.
  void launch_with(Words launcher) { launcher_ = std::move(launcher); }

  void join(const std::string& invitation) const;

  /// Runs `hither mount --foreground`, and returns once the mount answers.
  void mount(MountOptions options = {});

  /// With `hither unmount`, expecting success of it and of the mount's process.
  void unmount();

  /// With the same options.
  void remount();

  void sync() const;

  /// Leaves a dead mount.
  void kill() { process_.reset(); }
  void signal(int number) const { process_->signal(number); }

  /// The exit code of the mount's process.
  int await_exit();
  [[nodiscard]] bool mounted() const { return process_.has_value(); }

  /// A number or a boolean of `hither status --json`, as text.
  [[nodiscard]] std::string status(const std::string& field) const;
  [[nodiscard]] std::uint64_t count(const std::string& field) const { return std::stoull(status(field)); }

  void delete_cache() const;
  void delete_state() const;

  [[nodiscard]] Path root() const { return home_ / "mount"; }
  [[nodiscard]] std::string log() const { return get(home_ / "mount.log"); }
  [[nodiscard]] Path state() const { return home_ / "state"; }
  [[nodiscard]] Path cache() const { return home_ / "cache/hither"; }
  [[nodiscard]] Path profile() const { return home_ / "config/hither/profiles" / kProfile; }

 private:
  Path home_;
  Words launcher_;
  MountOptions options_;
  std::optional<Process> process_;
};

}  // namespace hither::e2e
