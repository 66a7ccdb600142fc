#pragma once

#include <optional>
#include <string>
#include <vector>

#include "server/chunked/chunk_store.h"
#include "server/sessions/records.h"

namespace hither::server {

/// Which chunks on the queue must stay.
struct Keeping {
  kv::Kept versions;
  kv::Version settled = 0;  ///< An upload that no version has named may go if it is no later than this.

  [[nodiscard]] bool needs(kv::Version born, kv::Version released) const {
    return born >= released ? released > settled : versions.any_in(born, released);
  }
};

/// Changes the records that say where each chunk is, who needs it, and what is left of each object.
///
/// A chunk that no span names is on the queue. It leaves the index when no kept version can need it, and
/// the commit that takes the last chunk out of an object makes that object loose. Only loose objects are
/// ever deleted. Writes check the index on the same thread, so none can come to name a chunk that is going.
///
/// Not thread-safe.
class ChunkIndex {
 public:
  ChunkIndex(Records& records, ChunkStore& chunks) : records_(records), chunks_(chunks) {}

  std::optional<proto::ChunkLocation> find(std::string_view digest);

  /// Whether there is a copy that is verified, and that nothing is known against.
  bool has_sound(std::string_view digest);

  /// Whether it has a copy of any of them that is not sound. An unverified one cannot take its place, so the
  /// uploader must send that chunk through the server.
  bool doubts_any(const Pack& pack);

  /// False if the pack's name is from an earlier epoch, so that its object may be gone.
  [[nodiscard]] bool add(const Pack& pack);

  /// A span has come to name the chunk.
  void reference(std::string_view digest) { add_references(digest, 1); }

  /// The same for each of many, which are sorted.
  void reference_all(std::span<const std::string> digests);

  /// A span no longer does. Versions from `needed_until` on do not need it for that span.
  void release(std::string_view digest, kv::Version needed_until);

  /// Takes the chunk of a row of the queue out of the index, unless it is needed. Returns its stored length.
  std::optional<std::uint32_t> collect(const std::string& queued, const Keeping& keeping);

  [[nodiscard]] proto::Storage storage();

  /// Of a loose object that has been deleted. If it may appear again, its name is kept until it cannot.
  void forget_object(const std::string& name, std::int64_t writable_until_s = 0);

  // For repairs.
  void add_references(std::string_view digest, std::int64_t more);
  void add_dead_bytes(const std::string& object, std::int64_t more);
  void add_to_storage(std::int64_t stored_bytes, std::int64_t history_bytes);
  void keep_for(std::string_view digest, kv::Version version);
  void record(const ChunkNotes::Verdict& verdict);
  void dismiss_dispute(std::string_view digest);

  /// Commits the records, with what the chunk store has noted and the names that it needs next.
  Result<void> commit();

 private:
  void add_references(std::string_view digest, const std::optional<proto::ChunkLocation>& before,
                      std::int64_t more);
  void place(const IndexedChunk& chunk, proto::Object& object, proto::ObjectContent& content);
  void save(std::string_view digest, const std::optional<proto::ChunkLocation>& before,
            const proto::ChunkLocation& location);
  void save(const std::string& name, const proto::Object& object);
  void loosen(const std::string& name, std::uint64_t bytes, std::int64_t writable_until_s,
              kv::Epoch reserved_in = 0);

  Records& records_;
  ChunkStore& chunks_;
};

}  // namespace hither::server
