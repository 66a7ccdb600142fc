#pragma once

#include <cstdint>
#include <memory>
#include <span>
#include <string>
#include <string_view>

#include "base/result.h"
#include "chunk/stored_chunk.h"

namespace hither::client {

struct FrameKey {
  chunk::Digest digest;
  std::uint32_t index = 0;

  bool operator==(const FrameKey&) const = default;
};

struct FrameKeyHash {
  std::size_t operator()(const FrameKey& key) const noexcept {
    return std::hash<chunk::Digest>()(key.digest) + key.index;
  }
};

using PlainFrame = std::shared_ptr<const std::string>;

/// Plain frames of chunks, up to a size, dropping the least recently used. It may lose anything at any
/// time, but never returns wrong bytes. Thread-safe.
class FrameCache {
 public:
  virtual ~FrameCache() = default;

  /// Null if it is absent or damaged.
  virtual PlainFrame get(const FrameKey& key) = 0;

  /// Whether get() is likely to succeed. Much cheaper than get().
  virtual bool contains(const FrameKey& key) = 0;

  /// Stores consecutive frames, from `first` on.
  virtual void put(const FrameKey& first, std::span<const PlainFrame> frames) = 0;

  /// The same, for frames that lie end to end.
  virtual void put_bytes(const FrameKey& first, std::string_view plain) = 0;

  /// Drops every frame of the chunk.
  virtual void erase(const chunk::Digest& digest) = 0;
};

std::unique_ptr<FrameCache> make_memory_cache(std::uint64_t capacity);

/// Persistent, and may be shared by several processes. A full, broken or deleted folder only causes misses.
/// All who share a folder give the same `largest_frame`.
std::unique_ptr<FrameCache> make_disk_cache(const std::string& folder, std::uint64_t capacity,
                                            std::uint32_t largest_frame = chunk::kFrameSize);

/// Files frames in `shared` under their digests XOR a secret. The server of another volume then cannot name
/// them, to have them read or replaced.
std::unique_ptr<FrameCache> make_masked_cache(std::unique_ptr<FrameCache> shared, const chunk::Digest& mask);

}  // namespace hither::client
