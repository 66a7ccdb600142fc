#pragma once

#include <cstdint>
#include <memory>
#include <string>
#include <string_view>

namespace hither {

/// Debian's PostgreSQL on loopback, in a temporary folder. It dies with this object or with the process.
/// Making one takes about a second, so share it between checks. Failures throw. One thread at a time.
class PostgresServer {
 public:
  static constexpr std::string_view kUser = "hither";
  static constexpr std::string_view kPassword = "sesame-4-tests";

  enum class Standby : std::uint8_t { kSynchronous, kAsynchronous };

  /// Returns when it takes connections. kUser owns the empty database "hither", and is no superuser.
  PostgresServer();
  PostgresServer(const PostgresServer&) = delete;
  PostgresServer& operator=(const PostgresServer&) = delete;
  ~PostgresServer();

  /// With the password. After add_standby() it names both hosts, the first primary first.
  [[nodiscard]] std::string url(std::string_view database = "hither") const;

  /// Of the primary.
  [[nodiscard]] std::uint16_t port() const;

  /// Makes another empty database that kUser owns, and returns its URL.
  std::string add_database(std::string_view name);

  /// Runs SQL on the primary as the superuser. Returns the rows as `psql -At` prints them, less the last
  /// newline.
  std::string sql(std::string_view statement, std::string_view database = "hither");

  /// SIGKILL for every process of the primary.
  void kill();

  /// Kills the primary if it runs, and starts it on the same port. Returns when it has recovered.
  void restart();

  /// SIGSTOP and SIGCONT for every process of the primary.
  void freeze();
  void thaw();

  /// Returns when the standby is streaming, and, if it is synchronous, when commits wait for it.
  void add_standby(Standby kind = Standby::kSynchronous);

  /// Commits wait while a synchronous standby is down.
  void kill_standby();
  void restart_standby();

  /// Makes the standby the primary, with no standby of its own. Kill or freeze the old one first.
  void promote();

 private:
  struct State;
  std::unique_ptr<State> state_;
};

}  // namespace hither
