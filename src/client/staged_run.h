#pragma once

#include <string>
#include <vector>

#include "chunk/compression.h"
#include "client/journal.h"
#include "client/outbox.h"
#include "proto/wire.pb.h"

namespace hither::client {

/// The bytes of a run of writes, end to end in the order of the file, on their way to becoming chunks.
class StagedRun {
 public:
  struct Chunk {
    chunk::Digest digest;
    std::size_t start = 0;
    std::uint32_t length = 0;
  };

  /// Needs the core's lock. Nothing else here does.
  StagedRun(const Change& change, const Journal& journal);

  /// Reads the bytes from the journal, and cuts them by content.
  Result<void> read_and_cut();

  /// The file offset of a last chunk that ends only because the bytes do, if there is another before it.
  [[nodiscard]] std::optional<std::uint64_t> tail_offset() const;
  void drop_tail() { chunks_.pop_back(); }

  void hash();

  /// After hash().
  [[nodiscard]] std::span<const Chunk> chunks() const { return chunks_; }
  [[nodiscard]] std::string_view bytes_of(const Chunk& chunk) const {
    return {&bytes_[chunk.start], chunk.length};
  }
  [[nodiscard]] std::vector<Placement> placements() const;

 private:
  std::vector<fs::Extent> extents_;
  std::vector<Journal::Place> places_;
  std::size_t size_;
  std::unique_ptr<char[]> bytes_;  // NOLINT(modernize-avoid-c-arrays): a container would fill it first.
  std::vector<Chunk> chunks_;
  bool ends_at_cut_ = false;
};

/// Encodes a chunk onto the end of a frame's payload, and describes it in `carried`.
void append_chunk(const chunk::Digest& digest, std::string_view plain, chunk::Compression compression,
                  proto::CarriedChunk& carried, std::string& payload);

}  // namespace hither::client
