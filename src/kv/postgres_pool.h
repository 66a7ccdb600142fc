#pragma once

#include <atomic>
#include <condition_variable>
#include <functional>
#include <memory>
#include <mutex>
#include <vector>

#include "kv/postgres_connection.h"

namespace hither::kv::postgres {

/// Finds the host of a URL that takes writes. Thread-safe.
class Dialler {
 public:
  struct Dialled {
    std::unique_ptr<Connection> connection;
    std::size_t host = 0;
  };

  explicit Dialler(Url url) : url_(std::move(url)) {}

  /// Tries each host once, from the one that last answered. The error is a whole sentence: EACCES or ENOENT
  /// if a server has refused, and otherwise EAGAIN.
  Result<Dialled> dial(const Wait& wait);

  /// The host has fallen silent, so the next dial starts with another.
  void suspect(std::size_t host);

  /// Of the last dial that succeeded.
  [[nodiscard]] std::size_t primary() const { return primary_; }
  [[nodiscard]] const std::string& shown() const { return url_.shown; }

 private:
  Url url_;
  std::atomic<std::size_t> first_ = 0;
  std::atomic<std::size_t> primary_ = 0;
};

/// Lends a bounded number of connections, which it makes as they are needed. Thread-safe.
class Pool {
 public:
  struct Limits {
    std::size_t connections = 0;
    Duration silence{};
    Duration patience{};
    bool is_strict = false;  ///< The patience also ends a try that is under way.
  };

  /// One try. It may be repeated after any error, so it must be safe to.
  using Work = std::function<Result<void>(Connection&, const Wait&)>;

  Pool(std::shared_ptr<Dialler> dialler, const Limits& limits)
      : dialler_(std::move(dialler)), limits_(limits) {}

  /// Tries until it succeeds or the patience ends, which is EAGAIN. These end it at once, and are returned:
  /// ENOSPC, EIO, ESTALE, kWentBackInTime, kSwapLost and kSwapUnknown. `effort` is how much longer than usual
  /// the server may need.
  Result<void> persist(const Work& work, Duration effort = {});

  /// persist() for one transaction.
  Result<std::vector<Rows>> run(std::span<const Statement> statements);
  Result<Rows> run(const Statement& statement);

  /// As Postgres::stop_waiting().
  void hurry() { hurried_ = true; }

  [[nodiscard]] const std::string& shown() const { return dialler_->shown(); }

 private:
  Result<void> try_once(const Work& work, const Wait& wait);
  Result<Dialler::Dialled> borrow(const Wait& wait);
  void give_back(Dialler::Dialled loan);

  std::shared_ptr<Dialler> dialler_;
  Limits limits_;
  std::atomic<bool> hurried_ = false;
  std::atomic<bool> given_up_ = false;  ///< A call has failed in a hurry, and so would each of the rest.
  std::atomic<bool> troubled_ = false;

  std::mutex mutex_;
  std::condition_variable returned_;
  std::vector<Dialler::Dialled> idle_;
  std::size_t lent_ = 0;
};

}  // namespace hither::kv::postgres
