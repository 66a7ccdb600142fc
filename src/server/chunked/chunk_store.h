#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "chunk/digest.h"
#include "kv/store.h"
#include "object/store.h"
#include "proto/wire.pb.h"

namespace hither::server {

/// A stored chunk from a client that has been checked against its name.
struct VerifiedChunk {
  std::string digest;
  std::string_view stored;
  std::uint32_t plain_length = 0;
};

struct IndexedChunk {
  std::string digest;
  proto::ChunkLocation location;
};

/// Splits a frame's payload and checks every chunk. The results borrow from `payload`.
Result<std::vector<VerifiedChunk>> verify_chunks(
    const google::protobuf::RepeatedPtrField<proto::CarriedChunk>& carried, std::string_view payload);

/// A volume's chunks: packed into objects, and found through the index in its metadata. Thread-safe.
class ChunkStore {
 public:
  ChunkStore(kv::Store& metadata, object::Store& objects) : metadata_(metadata), objects_(objects) {}

  Result<proto::Digests> find_missing(const proto::Digests& asked);

  /// A run that cannot be read gets length 0, and a line in the log.
  Result<proto::GotChunks> get(const proto::GetChunks& request, std::string& payload);

  /// Stores the chunks durably as one object. They count as present once the caller commits the index.
  Result<std::vector<IndexedChunk>> pack(std::span<const VerifiedChunk> chunks);

  /// What new chunks may use. Some space is held back, so that metadata can still change on a full disk.
  std::uint64_t free_bytes();

  /// The stored bytes of a run of frames.
  Result<std::string> get(const chunk::Digest& digest, std::uint32_t first, std::uint32_t count);

 private:
  kv::Store& metadata_;
  object::Store& objects_;
};

}  // namespace hither::server
