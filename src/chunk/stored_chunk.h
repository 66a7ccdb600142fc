#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

#include "base/bytes.h"
#include "base/result.h"
#include "chunk/compression.h"
#include "chunk/digest.h"

/// A stored chunk is a header, then a row of frames that are each compressed and checked by themselves, so
/// that a small read neither fetches nor hashes the whole chunk. Damage of any kind is EIO.
namespace hither::chunk {

/// The plain bytes in each frame but the last.
inline constexpr std::uint32_t kFrameSize = 64 * kKiB;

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
std::string encode(std::string_view plain, const Digest& digest, Compression compression);

/// Checks every byte of untrusted input, the BLAKE3 included. Returns the plain length.
Result<std::uint32_t> verify(std::string_view stored, const Digest& digest);

std::uint32_t header_length(std::uint32_t plain_length);

/// Where a run lies in the stored chunk that starts with `header`. EINVAL if the chunk has no such frames.
Result<StoredRange> locate(std::string_view header, const FrameRun& run);

/// Checks the frames' checksums, which is much cheaper than decoding them.
Result<void> check_frames(std::string_view frames, const FrameRun& run);

/// The plain bytes of each frame, from exactly the range that locate() gave.
Result<std::vector<std::string>> decode(std::string_view frames, const FrameRun& run);

}  // namespace hither::chunk
