#include "server/exported/range_reads.h"

#include <unistd.h>

#include "chunk/range_name.h"
#include "chunk/stored_chunk.h"
#include "net/messages.h"

namespace hither::server {
namespace {

constexpr int kMostRuns = 65536;
constexpr std::uint64_t kMostBytes = net::kMaximumFrameSize - kMiB;

struct Range {
  InodeId file{};  ///< kNoInode for a chunk, which an export does not keep.
  off_t offset = 0;
  std::size_t length = 0;
};

Result<std::vector<Range>> ranges_in(const proto::GetChunks& request) {
  std::vector<Range> ranges;
  std::uint64_t total = 0;
  for (const proto::FrameRun& run : request.runs()) {
    const auto name = chunk::RangeName::in(chunk::Digest::from_bytes(run.digest()).value_or(chunk::Digest()));
    const std::uint64_t begin = std::uint64_t{run.first()} * chunk::kFrameSize;
    const std::uint64_t end =
        std::min<std::uint64_t>(begin + std::uint64_t{run.count()} * chunk::kFrameSize, run.plain_length());
    if (!name) {
      ranges.emplace_back();
      continue;
    }
    if (begin >= end || end > chunk::kRangeSize || name->index > std::numeric_limits<std::uint32_t>::max()) {
      return fail(EPROTO, "a request names a range that cannot be");
    }
    total += end - begin;
    ranges.push_back({.file = InodeId{name->inode},
                      .offset = static_cast<off_t>(name->index * chunk::kRangeSize + begin),
                      .length = end - begin});
  }
  if (request.runs_size() > kMostRuns || total > kMostBytes) {
    return fail(EPROTO, "a request names too many ranges");
  }
  return ranges;
}

/// Adds to `payload` as much of the range as the file has, and returns how much that is.
Result<std::size_t> read_range(const Range& range, const OpenToRead& open, std::string& payload) {
  HITHER_ASSIGN(const Descriptor file, range.file == kNoInode ? fail(ESTALE) : open(range.file));
  const std::size_t start = payload.size();
  payload.resize(start + range.length);
  std::size_t filled = 0;
  ssize_t got = 1;
  for (; filled < range.length && got > 0; filled += static_cast<std::size_t>(std::max<ssize_t>(got, 0))) {
    got = pread(file.get(), &payload[start + filled], range.length - filled,
                range.offset + static_cast<off_t>(filled));
  }
  const int code = got < 0 ? errno : ESTALE;
  payload.resize(got < 0 ? start : start + filled);
  return payload.size() == start ? fail(code) : Result<std::size_t>(filled);
}

}  // namespace

Result<net::Frame> read_ranges(const net::Frame& request, const OpenToRead& open) {
  HITHER_ASSIGN(const auto asked, net::parse<proto::GetChunks>(request));
  HITHER_ASSIGN(const std::vector<Range> ranges, ranges_in(asked));
  proto::GotChunks got;
  std::string payload;
  for (const Range& range : ranges) {
    const Result<std::size_t> length = read_range(range, open, payload);
    got.add_lengths(static_cast<std::uint32_t>(length.value_or(0)));
    if (!length) {
      got.add_failures(length.error().code);
    }
  }
  return net::make_reply(request, got, std::move(payload));
}

}  // namespace hither::server
