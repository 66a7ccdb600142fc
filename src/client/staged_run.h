#pragma once

#include <functional>
#include <string>
#include <vector>

#include "chunk/hash_tree.h"
#include "client/journal.h"
#include "client/outbox.h"

namespace hither::client {

/// The bytes of a run of writes, end to end in the order of the file, on their way to becoming chunks.
/// They stay in the journal, and each step reads them again, which costs less than fresh memory does.
class StagedRun {
 public:
  struct Chunk {
    chunk::Digest digest;
    std::size_t start = 0;
    std::uint32_t length = 0;
    std::size_t first_checksum = 0;
    chunk::HashTree tree = {};  ///< As its Encoder takes it.
  };

  /// Needs the core's lock. Nothing else here does.
  StagedRun(const Change& change, const Journal& journal);

  /// Cuts the bytes by content.
  Result<void> cut();

  /// The file offset of a last chunk that ends only because the bytes do, if there is another before it.
  [[nodiscard]] std::optional<std::uint64_t> tail_offset() const;
  void drop_tail() { chunks_.pop_back(); }

  /// Names the chunks, with the volume's key if it has one.
  Result<void> hash(const chunk::Key* key = nullptr);

  /// After hash(). Reading fails with EIO if the journal's disk gives other bytes than those that were
  /// hashed.
  [[nodiscard]] std::span<const Chunk> chunks() const { return chunks_; }
  Result<std::string> read(const Chunk& chunk) const;

  /// Gives `take` the chunk's bytes, a few whole frames at a time.
  Result<void> read(const Chunk& chunk, const std::function<void(std::string_view)>& take) const;

  [[nodiscard]] std::vector<Placement> placements() const;

 private:
  /// Fills `into`, from `start` on.
  Result<void> read(std::size_t start, std::span<char> into) const;

  Result<void> check_piece(std::size_t number, std::string_view piece) const;

  /// Gives `take` the bytes from `start` to `end` piece by piece, until it returns false.
  Result<void> stream(std::size_t start, std::size_t end,
                      const std::function<bool(std::string_view)>& take) const;

  std::vector<fs::Extent> extents_;
  std::vector<Journal::Place> places_;
  std::vector<std::size_t> starts_;
  std::size_t size_ = 0;
  std::vector<Chunk> chunks_;
  std::vector<std::uint64_t> checksums_;  // Of each piece of each chunk.
  bool ends_at_cut_ = false;
};

}  // namespace hither::client
