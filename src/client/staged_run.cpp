#include "client/staged_run.h"

#include <algorithm>

#include "chunk/checksum.h"
#include "chunk/cutter.h"
#include "chunk/encoder.h"
#include "chunk/hasher.h"
#include "chunk/stored_chunk.h"

namespace hither::client {
namespace {

/// Small enough to stay in the processor's cache.
constexpr std::size_t kPieceBytes = 4 * std::size_t{chunk::kFrameSize};

}  // namespace

StagedRun::StagedRun(const Change& change, const Journal& journal) : extents_(change.staged.slice()) {
  for (const fs::Extent& extent : extents_) {
    places_.push_back(journal.locate(extent.source));
    starts_.push_back(size_);
    size_ += extent.length;
  }
}

Result<void> StagedRun::read(std::size_t start, std::span<char> into) const {
  auto index = static_cast<std::size_t>(std::ranges::upper_bound(starts_, start) - starts_.begin()) - 1;
  for (std::size_t skipped = start - starts_[index]; !into.empty(); ++index, skipped = 0) {
    const std::size_t length = std::min(into.size(), extents_[index].length - skipped);
    HITHER_TRY(read_at(*places_[index].file, places_[index].offset + skipped, into.first(length)));
    into = into.subspan(length);
  }
  return {};
}

Result<std::string> StagedRun::read(const Chunk& chunk) const {
  std::string bytes;
  bytes.resize_and_overwrite(chunk.length,
                             [&](char* /*data*/, std::size_t /*room*/) { return chunk.length; });
  HITHER_TRY(read(chunk.start, bytes));
  for (std::size_t offset = 0; offset < bytes.size(); offset += kPieceBytes) {
    HITHER_TRY(check_piece(chunk.first_checksum + (offset / kPieceBytes),
                           std::string_view(bytes).substr(offset, kPieceBytes)));
  }
  return bytes;
}

Result<void> StagedRun::read(const Chunk& chunk, const std::function<void(std::string_view)>& take) const {
  Result<void> checked;
  std::size_t number = chunk.first_checksum;
  HITHER_TRY(stream(chunk.start, chunk.start + chunk.length, [&](std::string_view piece) {
    checked = check_piece(number++, piece);
    if (checked) {
      take(piece);
    }
    return checked.has_value();
  }));
  return checked;
}

Result<void> StagedRun::check_piece(std::size_t number, std::string_view piece) const {
  if (chunk::checksum(piece, 0) != checksums_.at(number)) {
    return fail(EIO, "the journal's disk gave different bytes on a second reading; check that disk");
  }
  return {};
}

Result<void> StagedRun::stream(std::size_t start, std::size_t end,
                               const std::function<bool(std::string_view)>& take) const {
  std::string piece;
  for (bool more = true; more && start < end; start += piece.size()) {
    piece.resize(std::min(kPieceBytes, end - start));
    HITHER_TRY(read(start, piece));
    more = take(piece);
  }
  return {};
}

Result<void> StagedRun::cut() {
  for (std::size_t start = 0; start < size_; start += chunks_.back().length) {
    chunk::Cutter cutter;
    std::optional<std::size_t> length;
    HITHER_TRY(stream(start + chunk::kMinimumSize, size_, [&](std::string_view piece) {
      length = cutter.add(piece);
      return !length;
    }));
    chunks_.push_back({.start = start, .length = static_cast<std::uint32_t>(length.value_or(size_ - start))});
    ends_at_cut_ = length.has_value();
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

Result<void> StagedRun::hash(const chunk::Key* key) {
  for (Chunk& chunk : chunks_) {
    chunk.first_checksum = checksums_.size();
    const auto fill = [&](auto& hasher) {
      return stream(chunk.start, chunk.start + chunk.length, [&](std::string_view piece) {
        hasher.add(piece);
        checksums_.push_back(chunk::checksum(piece, 0));
        return true;
      });
    };
    if (chunk::Encoder::needs_tree(chunk.length, key)) {
      chunk.tree = chunk::HashTree(chunk.length);
      HITHER_TRY(fill(chunk.tree));
      chunk.digest = chunk.tree.root();
    } else {
      chunk::Hasher hasher(key);
      HITHER_TRY(fill(hasher));
      chunk.digest = hasher.digest();
    }
  }
  return {};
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

}  // namespace hither::client
