#pragma once

#include <chrono>
#include <functional>
#include <stdexcept>
#include <thread>

#include "chunk/stored_chunk.h"
#include "proto/wire.pb.h"

namespace hither::proxy {

/// An incompressible chunk.
struct Sample {
  explicit Sample(std::size_t size)
      : plain(random_bytes(size)),
        digest(chunk::Digest::of(plain)),
        stored(chunk::encode(plain, digest, chunk::Compression::kNone)) {}

  [[nodiscard]] chunk::FrameRun run(std::uint32_t first, std::uint32_t count) const {
    return {digest, static_cast<std::uint32_t>(plain.size()), first, count};
  }
  [[nodiscard]] chunk::FrameRun whole() const {
    return run(0, chunk::frame_count(static_cast<std::uint32_t>(plain.size())));
  }

  [[nodiscard]] std::string frames(const chunk::FrameRun& of) const {
    const chunk::StoredRange range = chunk::locate(stored, of).value();
    return stored.substr(range.offset, range.length);
  }
  [[nodiscard]] std::string frames() const { return frames(whole()); }

  [[nodiscard]] proto::PutChunks put() const {
    proto::PutChunks message;
    proto::CarriedChunk& carried = *message.add_chunks();
    carried.set_digest(std::string(digest.view()));
    carried.set_stored_length(static_cast<std::uint32_t>(stored.size()));
    return message;
  }

  std::string plain;
  chunk::Digest digest;
  std::string stored;
};

/// Polls for other threads to reach a state, and ends the test if they never do.
inline void await(const std::function<bool()>& reached) {
  const auto deadline = std::chrono::steady_clock::now() + std::chrono::seconds(30);
  while (!reached()) {
    if (std::chrono::steady_clock::now() > deadline) {
      throw std::runtime_error("waited in vain");
    }
    std::this_thread::sleep_for(std::chrono::milliseconds(5));
  }
}

}  // namespace hither::proxy
