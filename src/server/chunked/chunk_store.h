#pragma once

#include <atomic>
#include <condition_variable>
#include <mutex>
#include <set>
#include <string>
#include <string_view>
#include <unordered_map>
#include <vector>

#include "chunk/stored_chunk.h"
#include "kv/store.h"
#include "object/store.h"
#include "proto/wire.pb.h"
#include "server/chunked/chunk_notes.h"
#include "server/chunked/object_names.h"

namespace hither::server {

inline constexpr int kMaximumChunksInRequest = 65536;

/// Whether a failed read shows that the object is missing or has changed. No other failure says anything of
/// it.
[[nodiscard]] inline bool proves_damage(const Error& error) {
  return error.code == ENOENT || error.code == EIO;
}

/// A stored chunk that has been checked against its name.
struct VerifiedChunk {
  std::string digest;
  std::string_view stored;
  std::uint32_t plain_length = 0;

  // Never of one from a client.
  bool damaged = false;
  bool unverified = false;
  bool disputed = false;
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
  std::int64_t writable_until_s = 0;  ///< If a client has a URL for it.
};

/// A volume's chunks: packed into objects, and found through the index in its metadata. Thread-safe.
///
/// A call that fails with object::kUnavailable has concluded nothing about any chunk, and can be repeated.
class ChunkStore {
 public:
  using Locations = std::vector<std::optional<proto::ChunkLocation>>;
  using CarriedChunks = google::protobuf::RepeatedPtrField<proto::CarriedChunk>;

  ChunkStore(kv::Store& metadata, object::Store& objects) : metadata_(metadata), objects_(objects) {}

  /// The chunks of an encrypted volume are sealed, and get only the checks that need no key.
  void set_encrypted(bool encrypted) { encrypted_ = encrypted; }
  [[nodiscard]] bool is_encrypted() const { return encrypted_; }
  [[nodiscard]] bool is_remote() const { return objects_.is_remote(); }

  /// For proto::Vitals. Each batch with content costs an object.
  [[nodiscard]] std::uint32_t linger_ms() const;

  /// Checks all that can be checked of a stored chunk. Returns its plain length.
  [[nodiscard]] Result<std::uint32_t> verify(std::string_view stored, std::string_view digest) const;

  /// Splits a frame's payload and verifies every chunk. The results borrow from `payload`.
  [[nodiscard]] Result<std::vector<VerifiedChunk>> verify_all(const CarriedChunks& carried,
                                                              std::string_view payload) const;

  /// Reads a chunk and verifies it, with its length. Notes nothing.
  Result<void> examine(std::string_view digest, const proto::ChunkLocation& location);

  /// Each as the notes amend it.
  Result<Locations> locate_all(std::span<const std::string> digests);

  /// Only a sound chunk counts as present, so that the next writer of the same bytes mends any other. An
  /// unverified one is examined first.
  Result<proto::Digests> find_missing(const proto::Digests& asked);

  /// A reader says that the chunk is bad. It is marked damaged only if it is found so. Otherwise, on an
  /// encrypted volume, it is marked disputed.
  Result<void> hear_report(const std::string& digest);

  /// A run that cannot be read gets length 0, and a line in the log.
  Result<proto::GotChunks> get(const proto::GetChunks& request, std::string& payload);

  /// The stored bytes of a run of frames. Damage is noted, and its object named in the error.
  Result<std::string> get(const chunk::Digest& digest, std::uint32_t first, std::uint32_t count);

  /// All the stored bytes of a chunk, unchecked.
  Result<std::string> read(const proto::ChunkLocation& location);

  /// Stores the chunks durably as one object. They count as present once the caller commits the index.
  /// Without a `name` from names(), it may wait for the coordinator to record one.
  Result<Pack> pack(std::span<const VerifiedChunk> chunks, std::optional<std::string> name = std::nullopt);

  /// What new chunks may use. Some space is held back, so that metadata can still change on a full disk.
  std::uint64_t free_bytes();

  ObjectNames& names() { return names_; }
  ChunkNotes& notes() { return notes_; }

 private:
  using Headers = std::unordered_map<std::string, std::string>;

  // chunk_store.cpp
  Result<std::optional<proto::ChunkLocation>> locate(std::string_view digest);

  /// Examines an unverified chunk, unless another thread just has, and notes the verdict.
  Result<void> confirm(const std::string& digest, const proto::ChunkLocation& location);

  // chunk_reads.cpp
  /// What it leaves empty has to be read by itself, to find out what is wrong.
  Result<std::vector<std::string>> get_together(const proto::GetChunks& request);
  Result<std::string> read(const proto::ChunkLocation& location, const chunk::FrameRun& frames);
  Result<chunk::StoredRange> find_frames(const proto::ChunkLocation& location, const chunk::FrameRun& frames);
  std::optional<std::string> recall_header(const proto::ChunkLocation& location);
  void remember_header(const proto::ChunkLocation& location, std::string_view stored);

  kv::Store& metadata_;
  object::Store& objects_;
  ObjectNames names_;
  ChunkNotes notes_;
  std::atomic<bool> encrypted_ = false;

  std::mutex mutex_;
  std::condition_variable confirmed_;
  std::set<std::string> confirming_;
  Headers headers_;  // Of chunks in a remote store, by their place.
  Headers older_headers_;
};

}  // namespace hither::server
