// An object is stored chunks end to end, and these are all that is parsed of it.

#include "chunk/checksum.h"
#include "chunk/stored_chunk.h"
#include "fuzz/target.h"

namespace hither::fuzz {
namespace {

constexpr std::size_t kChecksumSize = 8;

const std::string& plain() {
  static const std::string text = [] {
    std::string made;
    for (int line = 0; made.size() < chunk::kFrameSize + 500; ++line) {
      made += "line " + std::to_string(line % 7) + "\n";
    }
    return made;
  }();
  return text;
}

/// Checksums are no secret, so what lies behind them must stand hostile bytes too.
std::string with_checksums(std::string stored, const chunk::FrameRun& all) {
  for (std::uint32_t index = 0; index < all.count; ++index) {
    const auto range = chunk::locate(stored, {all.digest, all.plain_length, index, 1});
    if (range && std::size_t{range->offset} + range->length <= stored.size()) {
      const std::string_view covered =
          std::string_view(stored).substr(range->offset, range->length - kChecksumSize);
      std::string sum;
      append_big_endian(sum, chunk::checksum(covered, chunk::checksum(all.digest.view(), index)));
      stored.replace(range->offset + covered.size(), kChecksumSize, sum);
    }
  }
  return stored;
}

bool read(std::string_view stored, const chunk::FrameRun& all) {
  const bool verified = chunk::verify(stored, all.digest).has_value();
  const auto range = chunk::locate(stored, all);
  const std::string_view frames =
      range && range->offset <= stored.size() ? stored.substr(range->offset, range->length) : "";
  const auto decoded = chunk::decode(frames, all);
  HITHER_CHECK(!decoded || chunk::check_frames(frames, all).has_value());
  HITHER_CHECK(!decoded || decoded->at(0) + decoded->at(1) == plain());
  HITHER_CHECK(!verified || decoded.has_value());
  return verified;
}

bool run(std::string_view input) {
  static const chunk::FrameRun all{chunk::Digest::of(plain()), static_cast<std::uint32_t>(plain().size()), 0,
                                   2};
  const std::string mended = with_checksums(std::string(input), all);
  if (mended != input) {
    read(mended, all);
  }
  return read(input, all);
}

}  // namespace

Target objects() {
  Target target{run, {}};
  for (const auto compression :
       {chunk::Compression::kLz4, chunk::Compression::kZstd, chunk::Compression::kSnappy}) {
    target.samples.push_back(chunk::encode(plain(), chunk::Digest::of(plain()), compression));
  }
  return target;
}

}  // namespace hither::fuzz
