#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "chunk/stored_chunk.h"
#include "kv/store.h"
#include "object/store.h"
#include "proto/wire.pb.h"
#include "server/chunked/chunk_notes.h"
#include "server/chunked/object_names.h"

namespace hither::server {

/// A stored chunk that has been checked against its name.
struct VerifiedChunk {
  std::string digest;
  std::string_view stored;
  std::uint32_t plain_length = 0;
  bool damaged = false;    ///< Never one from a client.
  std::string moves_from;  ///< The object that holds it now, when repacking.
};

struct IndexedChunk {
  std::string digest;
  proto::ChunkLocation location;
  std::string moves_from;
};

/// An object that has been stored, and is not in the index yet.
struct Pack {
  std::string object;
  std::uint64_t bytes = 0;
  std::vector<IndexedChunk> chunks;
};

/// Splits a frame's payload and checks every chunk. The results borrow from `payload`.
Result<std::vector<VerifiedChunk>> verify_chunks(
    const google::protobuf::RepeatedPtrField<proto::CarriedChunk>& carried, std::string_view payload);

/// A volume's chunks: packed into objects, and found through the index in its metadata. Thread-safe.
class ChunkStore {
 public:
  ChunkStore(kv::Store& metadata, object::Store& objects) : metadata_(metadata), objects_(objects) {}

  /// A damaged chunk counts as missing, so that the next writer of the same bytes mends it.
  Result<proto::Digests> find_missing(const proto::Digests& asked);

  /// A run that cannot be read gets length 0, and a line in the log.
  Result<proto::GotChunks> get(const proto::GetChunks& request, std::string& payload);

  /// Stores the chunks durably as one object. They count as present once the caller commits the index.
  /// Without a `name` from names(), it may wait for the coordinator to record one.
  Result<Pack> pack(std::span<const VerifiedChunk> chunks, std::optional<std::string> name = std::nullopt);

  /// What new chunks may use. Some space is held back, so that metadata can still change on a full disk.
  std::uint64_t free_bytes();

  /// The stored bytes of a run of frames. Damage is noted, and its object named in the error.
  Result<std::string> get(const chunk::Digest& digest, std::uint32_t first, std::uint32_t count);

  /// All the stored bytes of a chunk, unchecked.
  Result<std::string> read(const proto::ChunkLocation& location);

  ObjectNames& names() { return names_; }
  ChunkNotes& notes() { return notes_; }

 private:
  Result<std::optional<proto::ChunkLocation>> locate(std::string_view digest);
  Result<std::string> read(const proto::ChunkLocation& location, const chunk::FrameRun& frames);

  kv::Store& metadata_;
  object::Store& objects_;
  ObjectNames names_;
  ChunkNotes notes_;
};

}  // namespace hither::server
