#include "client/staged_run.h"

#include <algorithm>

#include "chunk/cutter.h"
#include "chunk/stored_chunk.h"

namespace hither::client {

StagedRun::StagedRun(const Change& change, const Journal& journal)
    : extents_(change.staged.slice()), size_(change.staged.allocated()) {
  for (const fs::Extent& extent : extents_) {
    places_.push_back(journal.locate(extent.source));
  }
}

Result<void> StagedRun::read_and_cut() {
  bytes_ = std::make_unique_for_overwrite<char[]>(size_);  // NOLINT(modernize-avoid-c-arrays)
  std::size_t start = 0;
  for (std::size_t index = 0; index < extents_.size(); ++index) {
    HITHER_TRY(
        read_at(*places_[index].file, places_[index].offset, {&bytes_[start], extents_[index].length}));
    start += extents_[index].length;
  }
  places_.clear();
  for (start = 0; start < size_; start += chunks_.back().length) {
    const auto cut = chunk::find_cut({&bytes_[start], size_ - start});
    chunks_.push_back({.start = start, .length = static_cast<std::uint32_t>(cut.value_or(size_ - start))});
    ends_at_cut_ = cut.has_value();
  }
  return {};
}

std::optional<std::uint64_t> StagedRun::tail_offset() const {
  const bool contiguous = extents_.back().end() - extents_.front().offset == size_;
  if (ends_at_cut_ || chunks_.size() < 2 || !contiguous) {
    return std::nullopt;
  }
  return extents_.front().offset + chunks_.back().start;
}

void StagedRun::hash() {
  for (Chunk& chunk : chunks_) {
    chunk.digest = chunk::Digest::of(bytes_of(chunk));
  }
}

std::vector<Placement> StagedRun::placements() const {
  std::vector<Placement> placements;
  auto chunk = chunks_.begin();
  std::size_t start = 0;
  for (const fs::Extent& extent : extents_) {
    for (std::uint64_t offset = extent.offset; offset < extent.end() && chunk != chunks_.end();) {
      const std::size_t left_in_chunk = chunk->start + chunk->length - start;
      const fs::Extent staged = extent.clipped(offset, offset + left_in_chunk);
      placements.push_back({.staged = staged,
                            .stored = {.offset = offset,
                                       .length = staged.length,
                                       .chunk_length = chunk->length,
                                       .source = start - chunk->start,
                                       .chunk = chunk->digest}});
      offset += staged.length;
      start += staged.length;
      chunk += staged.length == left_in_chunk ? 1 : 0;
    }
  }
  return placements;
}

void append_chunk(const chunk::Digest& digest, std::string_view plain, chunk::Compression compression,
                  proto::CarriedChunk& carried, std::string& payload) {
  std::string stored = chunk::encode(plain, digest, compression);
  carried.set_digest(std::string(digest.view()));
  carried.set_stored_length(static_cast<std::uint32_t>(stored.size()));
  payload = payload.empty() ? std::move(stored) : std::move(payload) + stored;
}

}  // namespace hither::client
