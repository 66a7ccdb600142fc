#include "chunk/codec.h"

#include <lz4.h>
#include <snappy.h>
#include <zstd.h>

#include <algorithm>
#include <memory>
#include <string>

#include "base/result.h"

namespace hither::chunk {
namespace {

constexpr int kZstdLevel = 1;

// Making a zstd context costs more than a small frame does, so each thread keeps its own.
ZSTD_CCtx* zstd_compressor() {
  thread_local const std::unique_ptr<ZSTD_CCtx, decltype(&ZSTD_freeCCtx)> context(ZSTD_createCCtx(),
                                                                                  ZSTD_freeCCtx);
  HITHER_CHECK(context != nullptr);
  return context.get();
}

ZSTD_DCtx* zstd_expander() {
  thread_local const std::unique_ptr<ZSTD_DCtx, decltype(&ZSTD_freeDCtx)> context(ZSTD_createDCtx(),
                                                                                  ZSTD_freeDCtx);
  HITHER_CHECK(context != nullptr);
  return context.get();
}

/// The compressed length, or 0 on failure. `room` suits Snappy, whose worst case is the largest.
std::size_t compress_into(Compression compression, std::string_view plain, std::span<char> room) {
  std::size_t length = 0;
  switch (compression) {
    case Compression::kNone:
      return 0;
    case Compression::kLz4:
      return static_cast<std::size_t>(LZ4_compress_default(
          plain.data(), room.data(), static_cast<int>(plain.size()), static_cast<int>(room.size())));
    case Compression::kZstd:
      length = ZSTD_compressCCtx(zstd_compressor(), room.data(), room.size(), plain.data(), plain.size(),
                                 kZstdLevel);
      return ZSTD_isError(length) == 0 ? length : 0;
    case Compression::kSnappy:
      snappy::RawCompress(plain.data(), plain.size(), room.data(), &length);
      return length;
  }
  return 0;
}

}  // namespace

std::optional<std::string_view> compress(Compression compression, std::string_view plain) {
  static thread_local std::string room;
  room.resize(std::max(room.size(), snappy::MaxCompressedLength(plain.size())));
  const std::size_t length = compress_into(compression, plain, room);
  if (length == 0 || length >= plain.size() - (plain.size() / 16)) {
    return std::nullopt;
  }
  return std::string_view(room).substr(0, length);
}

bool expand(Compression compression, std::string_view packed, std::span<char> plain) {
  std::size_t length = 0;
  switch (compression) {
    case Compression::kNone:
      return packed.size() == plain.size() && packed.copy(plain.data(), plain.size()) == plain.size();
    case Compression::kLz4:
      return LZ4_decompress_safe(packed.data(), plain.data(), static_cast<int>(packed.size()),
                                 static_cast<int>(plain.size())) == static_cast<int>(plain.size());
    case Compression::kZstd:
      return ZSTD_decompressDCtx(zstd_expander(), plain.data(), plain.size(), packed.data(), packed.size()) ==
             plain.size();
    case Compression::kSnappy:
      return snappy::GetUncompressedLength(packed.data(), packed.size(), &length) && length == plain.size() &&
             snappy::RawUncompress(packed.data(), packed.size(), plain.data());
  }
  return false;
}

}  // namespace hither::chunk
