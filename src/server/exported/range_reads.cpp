#include "server/exported/range_reads.h"

#include <unistd.h>

#include "chunk/range_name.h"
#include "chunk/stored_chunk.h"
#include "metrics/server_figures.h"
#include "net/file_payload.h"
#include "net/messages.h"
#include "server/exported/folder.h"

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

/// As much of the range as the file has.
Result<std::string> read_range(const Descriptor& file, const Range& range) {
  std::string bytes(range.length, '\0');
  std::size_t filled = 0;
  for (ssize_t got = 1; filled < range.length && got != 0; filled += static_cast<std::size_t>(got)) {
    got = pread(file.get(), &bytes[filled], range.length - filled, range.offset + static_cast<off_t>(filled));
    HITHER_TRY(check_call(got));
  }
  bytes.resize(filled);
  return filled == 0 ? fail(ESTALE) : Result<std::string>(std::move(bytes));
}

Result<net::PayloadPart> part_for(const Range& range, const OpenToRead& open, bool may_refer) {
  HITHER_ASSIGN(Descriptor file, range.file == kNoInode ? fail(ESTALE) : open(range.file));
  if (struct stat status{}; may_refer && range.length >= chunk::kFrameSize &&
                            fstat(file.get(), &status) == 0 &&
                            std::cmp_greater_equal(status.st_size - range.offset, range.length)) {
    return net::FileRange{.file = std::make_shared<const Descriptor>(std::move(file)),
                          .offset = static_cast<std::uint64_t>(range.offset),
                          .length = range.length};
  }
  HITHER_ASSIGN(std::string bytes, read_range(file, range));
  return bytes;
}

}  // namespace

Result<void> send_ranges(net::Connection& connection, const net::Frame& request, const OpenToRead& open) {
  HITHER_ASSIGN(const auto asked, net::parse<proto::GetChunks>(request));
  HITHER_ASSIGN(const std::vector<Range> ranges, ranges_in(asked));
  const auto send = [&](bool may_refer) -> Result<void> {
    proto::GotChunks got;
    std::vector<net::PayloadPart> parts;
    for (const Range& range : ranges) {
      Result<net::PayloadPart> part = part_for(range, open, may_refer);
      got.add_lengths(part ? static_cast<std::uint32_t>(net::size_of(*part)) : 0);
      if (part) {
        metrics::server().chunk_bytes_sent.add(net::size_of(*part));
        parts.push_back(*std::move(part));
      } else if (part.error().code == kOutOfService) {
        return fail(part.error());
      } else {
        got.add_failures(part.error().code);
      }
    }
    return net::send_with_files(connection, net::make_reply(request, got), std::move(parts));
  };
  // One file that shrinks meanwhile, or cannot be read, must not spoil the others' ranges.
  return send(true) ? Result<void>() : send(false);
}

}  // namespace hither::server
