#include <mutex>
#include <vector>

#include "chunk/cutter.h"
#include "chunk/stored_chunk.h"
#include "client/frame_cache.h"
#include "client/lru.h"

namespace hither::client {
namespace {

/// The list node, the map node and bucket, the shared string, and the allocator's share of each.
constexpr std::uint64_t kEntryOverhead = 256;

class MemoryCache final : public FrameCache {
 public:
  explicit MemoryCache(std::uint64_t capacity) : capacity_(capacity) {}

  PlainFrame get(const FrameKey& key) override {
    const std::scoped_lock guard(mutex_);
    const PlainFrame* frame = frames_.use(key);
    return frame == nullptr ? nullptr : *frame;
  }

  bool contains(const FrameKey& key) override {
    const std::scoped_lock guard(mutex_);
    return frames_.contains(key);
  }

  void put(const FrameKey& first, std::span<const PlainFrame> frames) override {
    std::list<Frames::Entry> evicted;  // Freed after the lock is released.
    const std::scoped_lock guard(mutex_);
    FrameKey key = first;
    for (const PlainFrame& frame : frames) {
      if (const std::uint64_t cost = frame->capacity() + kEntryOverhead; cost <= capacity_) {
        frames_.put(key, frame, cost);
      }
      ++key.index;
    }
    evicted = frames_.trim(capacity_);
  }

  void put_bytes(const FrameKey& first, std::string_view plain) override {
    std::vector<PlainFrame> frames;
    for (std::size_t offset = 0; offset < plain.size(); offset += chunk::kFrameSize) {
      frames.push_back(std::make_shared<const std::string>(plain.substr(offset, chunk::kFrameSize)));
    }
    put(first, frames);
  }

  void erase(const chunk::Digest& digest) override {
    const std::scoped_lock guard(mutex_);
    for (FrameKey key{digest, 0}; key.index < chunk::kMaximumSize / chunk::kFrameSize; ++key.index) {
      frames_.erase(key);
    }
  }

 private:
  using Frames = Lru<FrameKey, PlainFrame, FrameKeyHash>;

  const std::uint64_t capacity_;
  std::mutex mutex_;
  Frames frames_;
};

}  // namespace

std::unique_ptr<FrameCache> make_memory_cache(std::uint64_t capacity) {
  return std::make_unique<MemoryCache>(capacity);
}

}  // namespace hither::client
