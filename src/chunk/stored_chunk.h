#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

#include "base/bytes.h"
#include "base/result.h"
#include "chunk/compression.h"
#include "chunk/digest.h"

/// A stored chunk is a header, then a row of frames that are each compressed, sealed if the volume has a key,
/// and checked by themselves, so that a small read neither fetches nor hashes the whole chunk. Damage of any
/// kind is EIO.
namespace hither::chunk {

/// The plain bytes in each frame but the last.
inline constexpr std::uint32_t kFrameSize = 64 * kKiB;

/// With all its overhead.
inline constexpr std::uint32_t kLargestStoredFrame = kFrameSize + 270;

constexpr std::uint32_t frame_count(std::uint32_t plain_length) {
  return (plain_length + kFrameSize - 1) / kFrameSize;
}

/// Consecutive frames of one chunk.
struct FrameRun {
  Digest digest;
  std::uint32_t plain_length = 0;  ///< Of the whole chunk.
  std::uint32_t first = 0;
  std::uint32_t count = 0;
};

struct StoredRange {
  std::uint32_t offset = 0;
  std::uint32_t length = 0;
};

/// `plain` holds 1 to kMaximumSize bytes, and `digest` is theirs.
std::string encode(std::string_view plain, const Digest& digest, Compression compression,
                   const Key* key = nullptr);

/// Checks every byte of untrusted input, the BLAKE3 included. Returns the plain length. Refuses sealed
/// frames.
Result<std::uint32_t> verify(std::string_view stored, const Digest& digest);

/// The same for a chunk of an encrypted volume, as far as needs no key, so a forgery passes. Refuses plain
/// frames.
Result<std::uint32_t> verify_sealed(std::string_view stored, const Digest& digest);

std::uint32_t header_length(std::uint32_t plain_length);

/// Checks only the header, at the start of `stored`.
Result<std::uint32_t> plain_length_of(std::string_view stored, const Digest& digest);

/// Where a run lies in the stored chunk that starts with `header`. EINVAL if the chunk has no such frames.
Result<StoredRange> locate(std::string_view header, const FrameRun& run);

/// Checks the frames' checksums, which is much cheaper than decoding them and needs no key.
Result<void> check_frames(std::string_view frames, const FrameRun& run);

/// Checks them likewise, and returns each whole stored frame.
Result<std::vector<std::string_view>> split_frames(std::string_view frames, const FrameRun& run);

/// The plain bytes of each frame, from exactly the range that locate() gave. No forgery passes. With a key it
/// refuses plain frames, and without one sealed frames.
Result<std::vector<std::string>> decode(std::string_view frames, const FrameRun& run,
                                        const Key* key = nullptr);

}  // namespace hither::chunk
