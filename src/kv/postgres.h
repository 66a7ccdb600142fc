#pragma once

#include <chrono>
#include <cstddef>
#include <memory>
#include <optional>
#include <string>
#include <string_view>

#include "base/result.h"
#include "kv/registry.h"
#include "kv/store.h"

namespace hither::kv {

/// The database has lost commits that it acknowledged to this process, as when an asynchronous standby is
/// promoted. The store then gives this to every call, also if it is opened again, until the process restarts.
inline constexpr int kWentBackInTime = ENOTRECOVERABLE;

struct PostgresOptions {
  /// At most this many are shared by all the stores. The registry has two more.
  std::size_t connections = 10;

  /// How long a store's call goes on trying before it is EAGAIN.
  std::chrono::milliseconds patience = std::chrono::seconds(8);

  /// A server that says nothing for this long is given up, and the call is tried on a new connection.
  std::chrono::milliseconds silence = std::chrono::seconds(3);
};

/// One PostgreSQL database, which holds any number of stores and one registry, for any number of servers.
/// Stores may outlive this object. Thread-safe. See docs/formats/metadata-store.md.
///
/// A store hides lost connections and failovers for as long as its patience lasts. A commit that is EAGAIN
/// may have applied; its epoch then commits nothing more, and begin_epoch() settles the matter.
class Postgres {
 public:
  virtual ~Postgres() = default;

  /// Makes an empty store if none has that name. With a guard, begin_epoch(), commit() and prune() are ESTALE
  /// unless the guard holds in their own transaction. Reads need no guard.
  virtual Result<std::unique_ptr<Store>> open_store(const std::string& name,
                                                    std::optional<Guard> guard = std::nullopt) = 0;

  /// From its first step on, calls on that store are ESTALE and the name is free. Succeeds if there is no
  /// such store. Also finishes any erasure that was cut short.
  virtual Result<void> erase_store(const std::string& name) = 0;

  /// Lasts as long as this object. It never waits behind the stores for a connection.
  virtual Registry& registry() = 0;

  /// For shutdown: from now on no call of a store tries again, or waits over a second for an answer, and that
  /// holds for the calls under way too. A database that is well goes on serving.
  virtual void stop_waiting() = 0;
};

/// `url` is postgresql://… as libpq reads it, with one host or several. Makes the tables if they are missing.
/// The error names what is wrong, and never holds the password: EAGAIN if no server answers or none takes
/// writes, EACCES for a refused login or missing rights, ENOENT for a missing database, EINVAL for a bad URL,
/// and ENOTSUP for tables from a newer release.
Result<std::shared_ptr<Postgres>> connect_postgres(const std::string& url,
                                                   const PostgresOptions& options = {});

/// The URL without its password and its parameters, fit for a log. Safe on a malformed one too.
[[nodiscard]] std::string redact(std::string_view url);

}  // namespace hither::kv
