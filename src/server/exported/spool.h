#pragma once

#include <memory>
#include <mutex>
#include <string>
#include <unordered_map>

#include "base/clock.h"
#include "base/file.h"
#include "proto/wire.pb.h"

namespace hither::server {

/// The plain bytes of uploaded chunks, until the commits that name them. They are in memory, and beyond that
/// in files with no name. It may forget any of them, and the client then sends that one again. Thread-safe.
class Spool {
 public:
  struct Chunk {
    std::uint32_t length = 0;
    std::string bytes;  ///< Empty if they are in `file`.
    Descriptor file;
  };
  using Chunks = std::unordered_map<std::string, std::shared_ptr<const Chunk>>;  ///< By digest.

  explicit Spool(std::string folder) : folder_(std::move(folder)) {}

  /// Checks and expands the chunks of a frame.
  static Result<Chunks> unpack(const google::protobuf::RepeatedPtrField<proto::CarriedChunk>& carried,
                               std::string_view payload);

  Result<void> add(const Chunks& chunks, Instant now);

  /// Adds the chunks that the extents name to `chunks`. ENODATA if one is neither there nor here.
  Result<void> gather(const google::protobuf::RepeatedPtrField<proto::Extent>& extents, Chunks& chunks,
                      Instant now);

  void forget_stale(Instant now);

 private:
  struct Entry {
    std::shared_ptr<const Chunk> chunk;
    unsigned awaited = 0;  ///< Its uploads that no commit has followed yet.
    Instant last_use;
  };

  Result<std::shared_ptr<const Chunk>> spill(const Chunk& chunk) const;
  void forget_before(Instant used, Instant unused);

  const std::string folder_;
  std::mutex mutex_;
  std::unordered_map<std::string, Entry> entries_;
  std::size_t bytes_in_memory_ = 0;
  std::size_t files_ = 0;
};

}  // namespace hither::server
