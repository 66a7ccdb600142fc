#pragma once

#include <deque>

#include "server/chunked/chunk_store.h"

namespace hither::server {

/// Gathers chunks that are already stored, for a new object. Each is verified on the way, and a damaged one
/// is kept as it is, since most of its frames may still be good. One that was never good stays unverified
/// too, so that none of it is ever served.
class PackBuilder {
 public:
  /// `was` is what the index of `source` says of it.
  void add(const ChunkStore& source, const std::string& digest, std::string stored,
           const proto::ChunkLocation& was, std::string moves_from = {}) {
    bytes_ += stored.size();
    const std::string_view kept = stored_.emplace_back(std::move(stored));
    const Result<std::uint32_t> plain_length = source.verify(kept, digest);
    chunks_.push_back({.digest = digest,
                       .stored = kept,
                       .plain_length = plain_length.value_or(was.plain_length()),
                       .damaged = !plain_length,
                       .unverified = !plain_length && was.unverified(),
                       .disputed = was.disputed(),
                       .moves_from = std::move(moves_from)});
  }

  [[nodiscard]] bool full() const { return bytes_ >= kEnoughBytes || chunks_.size() >= kEnoughChunks; }
  [[nodiscard]] std::span<const VerifiedChunk> chunks() const { return chunks_; }

 private:
  static constexpr std::size_t kEnoughBytes = 4 * kMiB;
  static constexpr std::size_t kEnoughChunks = 4096;

  std::deque<std::string> stored_;
  std::vector<VerifiedChunk> chunks_;
  std::size_t bytes_ = 0;
};

}  // namespace hither::server
