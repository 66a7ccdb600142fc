#pragma once

#include <atomic>
#include <map>
#include <memory>
#include <mutex>
#include <set>
#include <string>
#include <vector>

#include "audit/recorder.h"
#include "base/clock.h"
#include "proto/wire.pb.h"

namespace hither::server {

/// What the threads that move chunks have learnt of them, for the coordinator. Losing it costs at most a
/// resend. Thread-safe.
class ChunkNotes {
 public:
  /// What has been learnt of one copy of a chunk.
  struct Verdict {
    enum class Kind : std::uint8_t { kVerified, kDamaged, kDisputed };

    std::string digest;
    std::string object;
    Kind kind = Kind::kDamaged;

    /// Does nothing to another copy.
    void apply_to(proto::ChunkLocation& location) const;
  };

  /// A client has asked about these, so a commit that names them is likely to follow.
  void expect(const proto::Digests& asked, const std::string& client, Instant now);
  void expect_no_more(std::string_view digest);

  /// There was no room for this one. Those that were asked about with it must not fill the disk for hours if
  /// their writer gives up, so they are expected only a little longer, unless it asks again.
  void expect_briefly_with(std::string_view digest, Instant now);
  void expect_only_from(const std::set<std::string>& clients, Instant now);
  [[nodiscard]] bool is_expected(std::string_view digest);

  /// Before any other use.
  void set_audit(audit::Recorder audit) { audit_ = std::move(audit); }

  void note(Verdict verdict);
  void forget_verdict(std::string_view digest);

  /// To the audit log and the metrics, as note() does by itself.
  void report_damage(std::string_view digest, std::string_view object) const;

  /// What has been noted since the last call.
  std::vector<Verdict> take_verdicts();

  /// A bad copy has left the index, so caches must drop theirs once that is committed.
  void note_mended(std::string_view digest);
  std::vector<std::string> take_mended();

  /// With what the index may not say yet.
  [[nodiscard]] proto::ChunkLocation amended(std::string_view digest, proto::ChunkLocation location);

  /// Whether the server has found this copy good, and knows nothing against it. Only then may it stand in for
  /// a writer's.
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
  audit::Recorder audit_;
  std::mutex mutex_;
  std::map<std::string, Expectation, std::less<>> expected_;
  std::map<std::string, Verdict, std::less<>> verdicts_;
  std::vector<Verdict> untaken_;
  std::vector<std::string> mended_;
};

}  // namespace hither::server
