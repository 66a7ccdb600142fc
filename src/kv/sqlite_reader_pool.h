#pragma once

#include <condition_variable>
#include <cstdint>
#include <memory>
#include <mutex>
#include <vector>

#include "kv/sqlite_connection.h"

namespace hither::kv::sqlite {

/// Lends out a fixed set of connections, the last returned first, since its cache is the warmest.
/// Thread-safe.
class ReaderPool {
 public:
  struct GiveBack {
    ReaderPool* pool;
    std::uint64_t round;

    void operator()(Connection* reader) const;
  };
  using Loan = std::unique_ptr<Connection, GiveBack>;

  explicit ReaderPool(std::vector<Connection> readers);

  /// Waits while all are out.
  [[nodiscard]] Loan borrow();

  /// Returns when the loans that are out now have ended. Delays no new loan. One caller at a time.
  void await_current_loans();

 private:
  std::vector<Connection> readers_;
  std::mutex mutex_;
  std::condition_variable returned_;
  std::condition_variable old_loans_ended_;
  std::vector<Connection*> idle_;
  std::uint64_t round_ = 0;
  std::size_t old_loans_ = 0;  ///< Those from before the current round.
};

}  // namespace hither::kv::sqlite
