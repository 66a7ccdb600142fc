#include "chunk/encoder.h"

#include <algorithm>

#include "chunk/codec.h"
#include "chunk/key.h"
#include "chunk/layout.h"

namespace hither::chunk {
namespace {

constexpr std::size_t kSampleSize = 4 * kKiB;
constexpr std::uint32_t kFramesPerFullTry = 16;

/// Whether the middle of a frame compresses.
bool looks_compressible(Compression compression, std::string_view frame) {
  return frame.size() <= 2 * kSampleSize ||
         compress(compression, frame.substr(frame.size() / 2, kSampleSize));
}

}  // namespace

bool Encoder::needs_tree(std::size_t plain_length, const Key* key) {
  return key == nullptr && plain_length > kFrameSize;
}

Encoder::Encoder(std::size_t plain_length, const Digest& digest, HashTree tree, Compression compression,
                 const Key* key)
    : digest_(digest),
      tree_(std::move(tree)),
      compression_(compression),
      plain_length_(static_cast<std::uint32_t>(plain_length)) {
  HITHER_CHECK(is_chunk_length(plain_length));
  if (key != nullptr) {
    cipher_.emplace(key->for_chunk(digest));
  }
  const std::uint32_t overhead =
      kFrameOverhead + (cipher_ ? Cipher::kOverhead : path_length(plain_length_, 0));
  append_big_endian(header_, kVersion);
  append_big_endian(header_, plain_length_);
  stored_.reserve(header_length(plain_length_) + (frame_count(plain_length_) * overhead) + plain_length_);
  stored_.resize(header_length(plain_length_));
}

void Encoder::add(std::string_view frames) {
  for (; !frames.empty(); ++index_) {
    const std::string_view frame = frames.substr(0, kFrameSize);
    HITHER_CHECK(index_ < frame_count(plain_length_) &&
                 frame.size() == plain_frame_length(plain_length_, index_));
    frames.remove_prefix(frame.size());
    // After a frame that did not shrink, a sample decides. A full try now and then catches what it misses.
    const bool worth_trying =
        shrank_ || index_ % kFramesPerFullTry == 0 || looks_compressible(compression_, frame);
    const auto packed = worth_trying ? compress(compression_, frame) : std::nullopt;
    shrank_ = packed.has_value();
    append_frame(shrank_ ? compression_ : Compression::kNone, packed.value_or(frame));
    append_big_endian(header_, static_cast<std::uint32_t>(stored_.size()));
  }
}

void Encoder::append_frame(Compression compression, std::string_view packed) {
  const std::size_t start = stored_.size();
  append_big_endian(stored_, static_cast<std::uint8_t>(compression));
  append_big_endian(stored_, cipher_ ? kEncryptionScheme : kUnencrypted);
  append_big_endian(stored_, static_cast<std::uint32_t>(packed.size() + (cipher_ ? Cipher::kOverhead : 0)));
  if (cipher_) {
    cipher_->seal(packed, seal_context(digest_, plain_length_, index_, compression), stored_);
  } else {
    const std::string path = tree_.path(index_);
    HITHER_CHECK(path.size() == path_length(plain_length_, index_));
    stored_ += packed;
    stored_ += path;
  }
  append_big_endian(stored_, frame_checksum(std::string_view(stored_).substr(start), digest_, index_));
}

std::string Encoder::finish() && {
  HITHER_CHECK(index_ == frame_count(plain_length_));
  std::ranges::copy(header_, stored_.begin());
  return std::move(stored_);
}

std::string encode(std::string_view plain, const Digest& digest, Compression compression, const Key* key) {
  HashTree tree;
  if (Encoder::needs_tree(plain.size(), key)) {
    tree = HashTree(static_cast<std::uint32_t>(plain.size()));
    tree.add(plain);
  }
  Encoder encoder(plain.size(), digest, std::move(tree), compression, key);
  encoder.add(plain);
  return std::move(encoder).finish();
}

}  // namespace hither::chunk
