#include "chunk/stored_chunk.h"

#include <fmt/core.h>

#include <algorithm>
#include <optional>

#include "chunk/cipher.h"
#include "chunk/codec.h"
#include "chunk/hash_tree.h"
#include "chunk/key.h"
#include "chunk/layout.h"

namespace hither::chunk {
namespace {

/// A frame whose checksum holds.
struct Frame {
  Compression compression = Compression::kNone;
  bool sealed = false;
  std::string_view payload;
  std::string_view path = {};
  std::uint32_t plain_length = 0;
};

Failure damaged(const Digest& digest, std::string_view how) {
  return fail(EIO, fmt::format("chunk {} is damaged: {}", to_hex(digest.view()), how));
}

Failure too_new(const Digest& digest, std::string_view what) {
  return fail(EIO,
              fmt::format("chunk {} has an unknown {}: it is damaged, or needs a newer release of Hither",
                          to_hex(digest.view()), what));
}

Result<void> check_run(const FrameRun& run) {
  const std::uint32_t frames = is_chunk_length(run.plain_length) ? frame_count(run.plain_length) : 0;
  if (run.count == 0 || run.first >= frames || run.count > frames - run.first) {
    return fail(EINVAL, fmt::format("a chunk of {} bytes has no run of {} frames from frame {}",
                                    run.plain_length, run.count, run.first));
  }
  return {};
}

/// Where a frame starts, which is where the one before it ends.
std::uint32_t frame_offset(std::string_view header, std::uint32_t plain_length, std::uint32_t index) {
  if (index == 0) {
    return header_length(plain_length);
  }
  return read_big_endian<std::uint32_t>(header.substr(kTableOffset + ((index - 1) * kTableEntrySize)));
}

/// The plain length, once it is sure that the frame table is whole and gives each frame a possible size.
Result<std::uint32_t> check_header(std::string_view header, const Digest& digest) {
  if (header.size() < kTableOffset) {
    return damaged(digest, "its header is cut short");
  }
  if (read_big_endian<std::uint8_t>(header) != kVersion) {
    return too_new(digest, "format");
  }
  const auto plain_length = read_big_endian<std::uint32_t>(header.substr(1));
  if (!is_chunk_length(plain_length) || header.size() < header_length(plain_length)) {
    return damaged(digest, "its length does not suit its header");
  }
  for (std::uint32_t index = 0; index < frame_count(plain_length); ++index) {
    const std::uint32_t payload = frame_offset(header, plain_length, index) + kFrameOverhead;
    const std::uint32_t end = frame_offset(header, plain_length, index + 1);
    if (end <= payload || end - payload > plain_frame_length(plain_length, index) + kLongestPath) {
      return damaged(digest, "its frame table is impossible");
    }
  }
  return plain_length;
}

/// Takes frame `index` off the front of `frames`.
Result<Frame> take_frame(std::string_view& frames, const Digest& digest, std::uint32_t plain_length,
                         std::uint32_t index) {
  if (frames.size() < kFrameOverhead) {
    return damaged(digest, "a frame is missing");
  }
  const std::size_t length = read_big_endian<std::uint32_t>(frames.substr(kPayloadLengthOffset));
  const auto scheme = static_cast<std::uint8_t>(frames[kEncryptionOffset]);
  const std::size_t path = scheme == kUnencrypted ? path_length(plain_length, index) : 0;
  if (length + path > frames.size() - kFrameOverhead) {
    return damaged(digest, "a frame is cut short");
  }
  const std::string_view covered = frames.substr(0, kPayloadOffset + length + path);
  if (read_big_endian<std::uint64_t>(frames.substr(covered.size())) !=
      frame_checksum(covered, digest, index)) {
    return damaged(digest, "a frame fails its checksum");
  }
  const auto compression = compression_numbered(static_cast<std::uint8_t>(covered[kCodecOffset]));
  if (!compression) {
    return too_new(digest, "compression");
  }
  if (scheme != kUnencrypted && scheme != kEncryptionScheme) {
    return too_new(digest, "encryption");
  }
  const bool sealed = scheme == kEncryptionScheme;
  const std::size_t packed = length - std::min<std::size_t>(length, sealed ? Cipher::kOverhead : 0);
  const std::uint32_t expected = plain_frame_length(plain_length, index);
  if (*compression == Compression::kNone ? packed != expected : packed == 0 || packed >= expected) {
    return damaged(digest, "a frame has the wrong length");
  }
  frames.remove_prefix(covered.size() + kChecksumSize);
  return Frame{.compression = *compression,
               .sealed = sealed,
               .payload = covered.substr(kPayloadOffset, length),
               .path = covered.substr(kPayloadOffset + length),
               .plain_length = expected};
}

Result<void> check_sealing(const Frame& frame, const Digest& digest, bool must_be_sealed) {
  if (frame.sealed == must_be_sealed) {
    return {};
  }
  return damaged(digest, frame.sealed ? "it is encrypted, and its volume is not"
                                      : "it is not encrypted, and its volume is");
}

Result<void> expand_frame(const Frame& frame, const Digest& digest, std::string& plain) {
  bool whole = false;
  plain.resize_and_overwrite(frame.plain_length, [&](char* room, std::size_t /*capacity*/) {
    whole = expand(frame.compression, frame.payload, {room, frame.plain_length});
    return whole ? frame.plain_length : 0;
  });
  if (!whole) {
    return damaged(digest, "a frame does not decompress");
  }
  return {};
}

/// Of a frame that is not sealed.
Result<void> check_name(std::string_view plain, const Frame& frame, const Digest& digest,
                        std::uint32_t plain_length, std::uint32_t index) {
  if (!is_frame_of(digest, plain_length, index, plain, frame.path)) {
    return damaged(digest, "its bytes do not match its name");
  }
  return {};
}

Result<void> open_frame(const Frame& frame, const FrameRun& run, std::uint32_t index, Cipher& cipher,
                        std::string& plain) {
  const std::string context = seal_context(run.digest, run.plain_length, index, frame.compression);
  const std::size_t length = frame.payload.size() - Cipher::kOverhead;
  std::string packed;
  packed.resize_and_overwrite(length, [&](char* room, std::size_t /*capacity*/) {
    return cipher.open(frame.payload, context, {room, length}) ? length : 0;
  });
  if (packed.empty()) {
    return damaged(run.digest, "a frame was not sealed with this volume's key, or has been altered");
  }
  if (frame.compression == Compression::kNone) {
    plain = std::move(packed);
    return {};
  }
  return expand_frame(
      {.compression = frame.compression, .payload = packed, .plain_length = frame.plain_length}, run.digest,
      plain);
}

/// Checks all that needs neither key nor codec, and shows each frame to `visit`. Returns the plain length.
template <typename Visit>
Result<std::uint32_t> walk_frames(std::string_view stored, const Digest& digest, Visit visit) {
  HITHER_ASSIGN(const std::uint32_t plain_length, check_header(stored, digest));
  std::string_view frames = stored.substr(header_length(plain_length));
  for (std::uint32_t index = 0; index < frame_count(plain_length); ++index) {
    HITHER_ASSIGN(const Frame frame, take_frame(frames, digest, plain_length, index));
    if (stored.size() - frames.size() != frame_offset(stored, plain_length, index + 1)) {
      return damaged(digest, "its frame table disagrees with its frames");
    }
    HITHER_TRY(visit(frame, plain_length, index));
  }
  if (!frames.empty()) {
    return damaged(digest, "bytes follow its last frame");
  }
  return plain_length;
}

}  // namespace

std::uint32_t header_length(std::uint32_t plain_length) {
  return kTableOffset + (frame_count(plain_length) * kTableEntrySize);
}

Result<std::uint32_t> verify(std::string_view stored, const Digest& digest) {
  std::string plain;
  const auto check = [&](const Frame& frame, std::uint32_t plain_length,
                         std::uint32_t index) -> Result<void> {
    HITHER_TRY(check_sealing(frame, digest, false));
    if (frame.compression == Compression::kNone) {
      return check_name(frame.payload, frame, digest, plain_length, index);
    }
    HITHER_TRY(expand_frame(frame, digest, plain));
    return check_name(plain, frame, digest, plain_length, index);
  };
  return walk_frames(stored, digest, check);
}

Result<std::uint32_t> verify_sealed(std::string_view stored, const Digest& digest) {
  return walk_frames(stored, digest, [&](const Frame& frame, auto... /*place*/) {
    return check_sealing(frame, digest, true);
  });
}

Result<std::uint32_t> plain_length_of(std::string_view stored, const Digest& digest) {
  return check_header(stored, digest);
}

Result<StoredRange> locate(std::string_view header, const FrameRun& run) {
  HITHER_TRY(check_run(run));
  HITHER_ASSIGN(const std::uint32_t plain_length, check_header(header, run.digest));
  if (plain_length != run.plain_length) {
    return damaged(run.digest, "its header gives another length");
  }
  const std::uint32_t start = frame_offset(header, plain_length, run.first);
  return StoredRange{.offset = start,
                     .length = frame_offset(header, plain_length, run.first + run.count) - start};
}

Result<void> check_frames(std::string_view frames, const FrameRun& run) {
  HITHER_TRY(split_frames(frames, run));
  return {};
}

Result<std::vector<std::string_view>> split_frames(std::string_view frames, const FrameRun& run) {
  HITHER_TRY(check_run(run));
  std::vector<std::string_view> each(run.count);
  for (std::uint32_t step = 0; step < run.count; ++step) {
    each[step] = frames;
    HITHER_TRY(take_frame(frames, run.digest, run.plain_length, run.first + step));
    each[step].remove_suffix(frames.size());
  }
  if (!frames.empty()) {
    return damaged(run.digest, "bytes follow the frames that were asked for");
  }
  return each;
}

Result<std::vector<std::string>> decode(std::string_view frames, const FrameRun& run, const Key* key) {
  HITHER_TRY(check_run(run));
  std::optional<Cipher> cipher;
  if (key != nullptr) {
    cipher.emplace(key->for_chunk(run.digest));
  }
  std::vector<std::string> plain(run.count);
  for (std::uint32_t step = 0; step < run.count; ++step) {
    HITHER_ASSIGN(const Frame frame, take_frame(frames, run.digest, run.plain_length, run.first + step));
    HITHER_TRY(check_sealing(frame, run.digest, cipher.has_value()));
    if (cipher) {
      HITHER_TRY(open_frame(frame, run, run.first + step, *cipher, plain[step]));
    } else {
      HITHER_TRY(expand_frame(frame, run.digest, plain[step]));
      HITHER_TRY(check_name(plain[step], frame, run.digest, run.plain_length, run.first + step));
    }
  }
  if (!frames.empty()) {
    return damaged(run.digest, "bytes follow the frames that were asked for");
  }
  return plain;
}

}  // namespace hither::chunk
