#pragma once

#include <cstdint>
#include <limits>
#include <map>
#include <optional>
#include <vector>

#include "chunk/digest.h"
#include "proto/records.pb.h"

namespace hither::fs {

inline constexpr std::uint64_t kEndOfFile = std::numeric_limits<std::uint64_t>::max();

/// A range of a file, and where its bytes are: in a chunk, or staged in a client's journal.
struct Extent {
  std::uint64_t offset = 0;
  std::uint32_t length = 0;
  std::uint32_t chunk_length = 0;  ///< 0 when staged.
  std::uint64_t source = 0;        ///< The offset in the chunk, or the position in the journal.
  chunk::Digest chunk;

  [[nodiscard]] std::uint64_t end() const { return offset + length; }
  [[nodiscard]] bool staged() const { return chunk_length == 0; }

  /// The part that lies in [from, to), which must overlap it.
  [[nodiscard]] Extent clipped(std::uint64_t from, std::uint64_t to) const;

  bool operator==(const Extent&) const = default;
};

/// A message with no chunk stands for the bytes staged at `staged_at`.
Extent from_message(const proto::Extent& message, std::uint64_t staged_at = 0);
void to_message(const Extent& extent, proto::Extent& message);

/// The extents of a file, or of a part of one. What they leave out is a hole.
class Manifest {
 public:
  /// Replaces whatever was in its range.
  void insert(const Extent& extent);
  void erase(std::uint64_t from, std::uint64_t to);

  /// Makes the changes of a write, and returns how many more bytes are allocated.
  std::int64_t apply(const proto::Write& write, std::uint64_t staged_at = 0);

  /// What lies in [from, to), clipped to it, in order.
  [[nodiscard]] std::vector<Extent> slice(std::uint64_t from = 0, std::uint64_t to = kEndOfFile) const;

  [[nodiscard]] std::optional<std::uint64_t> next_data(std::uint64_t from) const;
  [[nodiscard]] std::uint64_t next_hole(std::uint64_t from) const;

  [[nodiscard]] std::uint64_t allocated() const { return allocated_; }
  [[nodiscard]] std::size_t extent_count() const { return extents_.size(); }

 private:
  using Extents = std::map<std::uint64_t, Extent>;

  [[nodiscard]] Extents::const_iterator first_ending_after(std::uint64_t offset) const;
  void join_with_previous(Extents::iterator extent);

  Extents extents_;
  std::uint64_t allocated_ = 0;
};

}  // namespace hither::fs
