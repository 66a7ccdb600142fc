#pragma once

#include <atomic>
#include <map>
#include <memory>
#include <mutex>
#include <set>
#include <string>
#include <vector>

#include "base/clock.h"
#include "proto/wire.pb.h"

namespace hither::server {

/// What the threads that move chunks have learnt of them, for the coordinator. Losing it costs at most a
/// resend. Thread-safe.
class ChunkNotes {
 public:
  struct Damage {
    std::string digest;
    std::string object;
  };

  /// A client has asked about these, so a commit that names them is likely to follow.
  void expect(const proto::Digests& asked, const std::string& client, Instant now);
  void expect_no_more(std::string_view digest);
  void expect_only_from(const std::set<std::string>& clients, Instant now);
  [[nodiscard]] bool is_expected(std::string_view digest);

  void note_damage(Damage damage);
  void forget_damage(std::string_view digest);

  /// What has been noted since the last call.
  std::vector<Damage> take_damage();

  /// Whether this copy of the chunk is good, as far as anyone knows.
  [[nodiscard]] bool is_sound(std::string_view digest, const proto::ChunkLocation& location);

  /// Only a check reads the chunk index as it was, so that keeps its past only while the result lives.
  [[nodiscard]] std::shared_ptr<void> keep_index_history() {
    ++checks_;
    return {nullptr, [this](void*) { --checks_; }};
  }
  [[nodiscard]] bool keeps_index_history() const { return checks_ != 0; }

 private:
  struct Expectation {
    std::string client;
    Instant since;
  };

  std::atomic<unsigned> checks_ = 0;
  std::mutex mutex_;
  std::map<std::string, Expectation, std::less<>> expected_;
  std::map<std::string, std::string, std::less<>> damaged_;
  std::vector<Damage> untaken_;
};

}  // namespace hither::server
