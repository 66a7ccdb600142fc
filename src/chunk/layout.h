#pragma once

#include <algorithm>

#include "base/formats.h"
#include "chunk/checksum.h"
#include "chunk/cipher.h"
#include "chunk/cutter.h"
#include "chunk/hash_tree.h"
#include "chunk/stored_chunk.h"

/// What the writing and the reading of a stored chunk agree on. See docs/formats/chunks.md. Private to
/// src/chunk.
namespace hither::chunk {

inline constexpr std::uint8_t kVersion = formats::kChunk;
inline constexpr std::uint8_t kUnencrypted = 0;

inline constexpr std::uint32_t kTableOffset = 5;
inline constexpr std::uint32_t kTableEntrySize = 4;

inline constexpr std::uint32_t kCodecOffset = 0;
inline constexpr std::uint32_t kEncryptionOffset = 1;
inline constexpr std::uint32_t kPayloadLengthOffset = 2;
inline constexpr std::uint32_t kPayloadOffset = 6;
inline constexpr std::uint32_t kChecksumSize = 8;
inline constexpr std::uint32_t kFrameOverhead = kPayloadOffset + kChecksumSize;
static_assert(kLargestStoredFrame == kFrameSize + kFrameOverhead + kLongestPath);
static_assert(Cipher::kOverhead <= kLongestPath);

inline bool is_chunk_length(std::size_t length) { return length > 0 && length <= kMaximumSize; }

inline std::uint32_t plain_frame_length(std::uint32_t plain_length, std::uint32_t index) {
  return std::min(kFrameSize, plain_length - (index * kFrameSize));
}

inline std::uint64_t frame_checksum(std::string_view bytes, const Digest& digest, std::uint32_t index) {
  return checksum(bytes, checksum(digest.view(), index));
}

/// What a seal vouches for besides the payload, so that a frame is good in one place only.
inline std::string seal_context(const Digest& digest, std::uint32_t plain_length, std::uint32_t index,
                                Compression compression) {
  std::string context(digest.view());
  append_big_endian(context, plain_length);
  append_big_endian(context, index);
  append_big_endian(context, static_cast<std::uint8_t>(compression));
  return context;
}

}  // namespace hither::chunk
