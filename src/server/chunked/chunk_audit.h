#pragma once

#include <unordered_map>

#include "server/chunked/findings.h"
#include "server/chunked/workbench.h"

namespace hither::server {

/// The part of a check that covers the chunk index, the objects and the storage counters. Each chunk is read
/// at most once, however many files and snapshots name it.
class ChunkAudit {
 public:
  /// What a span of a snapshot has been found to be.
  struct Verdict {
    bool damaged = false;
    kv::Version kept_until = kv::kLatest;  ///< It holds for later snapshots before this version too.
  };

  ChunkAudit(const Workbench& bench, bool verify_data, Findings& findings)
      : bench_(bench), verify_data_(verify_data), findings_(findings) {}

  /// For every span of the present, before run().
  void count(const proto::Span& span);
  Result<void> run();

  // The rest are for afterwards.
  [[nodiscard]] bool is_damaged(const proto::Span& span) const;
  Verdict check_past(const proto::Span& span, kv::Version version);

  /// Of the chunks that the present names.
  [[nodiscard]] bool any_damaged() const { return any_damaged_; }
  [[nodiscard]] bool any_unindexed() const { return any_unindexed_; }
  [[nodiscard]] bool any_unexplained_references() const { return any_unexplained_references_; }

 private:
  struct Chunk {
    std::uint64_t spans = 0;
    std::uint32_t plain_length = 0;  ///< As the manifests say, until it is found in the index.
    bool misquoted = false;          ///< Some manifest gives it another length.
    bool indexed = false;
    kv::Version born = 0;
    kv::Version kept_until = kv::kLatest;
  };
  struct Object {
    std::uint64_t recorded_live = 0;
    std::uint64_t counted_live = 0;
    bool whole = true;
  };
  struct Damage {
    std::string sentence;
    bool repairable = false;
    bool reported = false;
  };

  Result<void> check_object(const std::string& name, const proto::Object& record);
  Result<void> check_references(const std::string& digest, const proto::ChunkLocation& location,
                                const Chunk& chunk);
  Result<void> check_chunk(const std::string& digest, const proto::ChunkLocation& location);
  Result<Result<void>> verify(const std::string& digest, const proto::ChunkLocation& location);
  Result<void> check_sums();
  void note_damage(const chunk::Digest& digest, std::string_view what, bool repairable = false);

  /// False if the chunk is sound.
  bool report_damage(const chunk::Digest& digest);

  const Workbench& bench_;
  bool verify_data_;
  Findings& findings_;
  std::unordered_map<chunk::Digest, Chunk> chunks_;
  std::unordered_map<chunk::Digest, Damage> damage_;
  std::unordered_map<std::string, Object> objects_;
  std::uint64_t stored_bytes_ = 0;
  std::uint64_t history_bytes_ = 0;
  bool any_damaged_ = false;
  bool any_unindexed_ = false;
  bool any_unexplained_references_ = false;
};

}  // namespace hither::server
