#pragma once

#include <atomic>
#include <cstdint>
#include <list>
#include <optional>
#include <string>
#include <thread>

#include "base/file.h"

namespace hither::kv {

/// Passes TCP connections on to a PostgresServer's port, and spoils them on demand. Thread-safe.
class Relay {
 public:
  explicit Relay(std::uint16_t target);

  [[nodiscard]] std::string url() const;

  /// The next request gets through. Its connection is cut when the answer comes.
  void lose_next_answer();

  /// The last `bytes` of the next request stay here, and so does all that follows on that connection. The
  /// server's side stays open, whatever the client does.
  void hold_back(std::size_t bytes);
  void await_holding() const;

  /// Delivers what was held, and returns when the server has dealt with it and hung up.
  void release();

  [[nodiscard]] std::size_t round_trips() const { return round_trips_; }
  [[nodiscard]] std::size_t connections() const { return connections_; }

 private:
  struct Pair {
    Descriptor client;
    Descriptor server;
    bool awaits_answer = false;
    bool is_doomed = false;
    std::optional<std::string> held;
  };

  void serve();
  bool pass_request(Pair& pair);
  bool pass_answer(Pair& pair);

  std::uint16_t target_;
  std::uint16_t port_ = 0;
  Descriptor listener_;
  std::atomic<std::size_t> round_trips_ = 0;
  std::atomic<std::size_t> connections_ = 0;
  std::atomic<bool> loses_next_ = false;
  std::atomic<std::size_t> holds_next_ = 0;
  std::atomic<bool> is_holding_ = false;
  std::atomic<bool> releases_ = false;
  std::list<Pair> pairs_;
  std::jthread thread_;
};

}  // namespace hither::kv
