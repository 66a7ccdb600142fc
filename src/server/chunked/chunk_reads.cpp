// How the chunk store reads. Each read of a remote store costs a round trip, so there it reads neighbours as
// one range, reads the ranges of a request side by side, and remembers headers.

#include "base/log.h"
#include "net/frame.h"
#include "server/chunked/chunk_store.h"
#include "server/chunked/fan_out.h"

namespace hither::server {
namespace {

constexpr std::size_t kLongestAnswer = net::kMaximumFrameSize - kMiB;

/// So much is read sooner than asked for separately.
constexpr std::uint64_t kCheapBytes = 256 * kKiB;
constexpr std::uint64_t kLongestStretch = 4 * kMiB;

/// In each of two generations. A header has at most 1 KiB.
constexpr std::size_t kHeadersKept = 8192;

/// A run of a request, whose chunk is read whole.
struct Wanted {
  std::size_t index = 0;
  const proto::ChunkLocation* location = nullptr;
  chunk::FrameRun run;
};

/// One range of an object, and the chunks in it.
struct Stretch {
  std::string_view object;
  std::uint64_t begin = 0;
  std::uint64_t end = 0;
  std::vector<Wanted> chunks;
};

std::vector<Stretch> join_neighbours(std::vector<Wanted> wanted) {
  std::ranges::sort(wanted, {}, [](const Wanted& one) {
    return std::pair<std::string_view, std::uint64_t>(one.location->object(), one.location->offset());
  });
  std::vector<Stretch> stretches;
  for (const Wanted& one : wanted) {
    const std::uint64_t begin = one.location->offset();
    const std::uint64_t end = begin + one.location->stored_length();
    if (stretches.empty() || stretches.back().object != one.location->object() ||
        begin > stretches.back().end + kCheapBytes || end > stretches.back().begin + kLongestStretch) {
      stretches.push_back({.object = one.location->object(), .begin = begin});
    }
    stretches.back().end = std::max(stretches.back().end, end);
    stretches.back().chunks.push_back(one);
  }
  return stretches;
}

/// Empty if they are not as they should be.
std::string_view frames_in(std::string_view stored, const chunk::FrameRun& run) {
  const Result<chunk::StoredRange> range = chunk::locate(stored, run);
  if (!range || range->offset > stored.size()) {
    return {};
  }
  const std::string_view frames = stored.substr(range->offset, range->length);
  return chunk::check_frames(frames, run) ? frames : std::string_view();
}

/// Other failures are left for a read of each run by itself to make sense of.
Result<void> unless_unavailable(const Result<std::string>& read) {
  return !read && read.error().code == object::kUnavailable ? fail(read.error()) : Result<void>();
}

Result<void> read_stretch(object::Store& objects, const Stretch& stretch, std::span<std::string> found) {
  const Result<std::string> bytes =
      objects.get(std::string(stretch.object), stretch.begin, stretch.end - stretch.begin);
  if (!bytes) {
    return unless_unavailable(bytes);
  }
  for (const Wanted& one : stretch.chunks) {
    found[one.index] = frames_in(std::string_view(*bytes).substr(one.location->offset() - stretch.begin,
                                                                 one.location->stored_length()),
                                 one.run);
  }
  return {};
}

bool is_whole(const chunk::FrameRun& run) {
  return run.first == 0 && run.count == chunk::frame_count(run.plain_length);
}

std::string place_of(const proto::ChunkLocation& location) {
  std::string place = location.object();
  append_big_endian<std::uint64_t>(place, location.offset());
  return place;
}

Failure too_much() { return fail(EPROTO, "a request asks for more than a frame can hold"); }

}  // namespace

Result<proto::GotChunks> ChunkStore::get(const proto::GetChunks& request, std::string& payload) {
  if (request.runs_size() > kMaximumChunksInRequest) {
    return fail(EPROTO, "a request names too many chunks");
  }
  std::vector<std::string> found(static_cast<std::size_t>(request.runs_size()));
  if (is_remote()) {
    HITHER_ASSIGN(found, get_together(request));
  }
  proto::GotChunks got;
  for (auto next = found.begin(); const proto::FrameRun& run : request.runs()) {
    Result<std::string> frames = std::move(*next++);
    if (frames->empty()) {
      const auto digest = chunk::Digest::from_bytes(run.digest());
      frames = digest ? get(*digest, run.first(), run.count()) : fail(EINVAL);
    }
    if (!frames) {
      HITHER_TRY(unless_unavailable(frames));
      log::error("cannot read chunk {}: {}", to_hex(run.digest().substr(0, 32)), frames.error().describe());
      got.add_lengths(0);
      continue;
    }
    if (payload.size() + frames->size() > kLongestAnswer) {
      return too_much();
    }
    got.add_lengths(static_cast<std::uint32_t>(frames->size()));
    payload = payload.empty() ? *std::move(frames) : std::move(payload) + *frames;
  }
  return got;
}

Result<std::vector<std::string>> ChunkStore::get_together(const proto::GetChunks& request) {
  std::vector<std::string> digests;
  for (const proto::FrameRun& run : request.runs()) {
    digests.push_back(run.digest());
  }
  std::vector<std::string> found(digests.size());
  const Result<Locations> locations = locate_all(digests);
  if (!locations) {
    return locations.error().code == object::kUnavailable
               ? fail(locations.error())
               : Result<std::vector<std::string>>(std::move(found));
  }
  std::vector<Wanted> whole;
  std::vector<Wanted> others;
  std::uint64_t bytes = 0;
  for (std::size_t index = 0; index < digests.size(); ++index) {
    const proto::FrameRun& asked = request.runs(static_cast<int>(index));
    const auto digest = chunk::Digest::from_bytes(asked.digest());
    const std::optional<proto::ChunkLocation>& location = (*locations)[index];
    if (!digest || !location) {
      continue;
    }
    const chunk::FrameRun run{*digest, location->plain_length(), asked.first(), asked.count()};
    bytes += std::min<std::uint64_t>(location->stored_length(), std::uint64_t{run.count} * chunk::kFrameSize);
    const bool joins = (is_whole(run) || location->stored_length() <= kCheapBytes) &&
                       (!location->unverified() || encrypted_);
    (joins ? whole : others).push_back({.index = index, .location = &*location, .run = run});
  }
  if (bytes > kLongestAnswer) {
    return too_much();
  }
  const std::vector<Stretch> stretches = join_neighbours(std::move(whole));
  HITHER_TRY(fan_out(stretches.size() + others.size(), [&](std::size_t index) -> Result<void> {
    if (index < stretches.size()) {
      return read_stretch(objects_, stretches[index], found);
    }
    const Wanted& one = others[index - stretches.size()];
    Result<std::string> frames = read(*one.location, one.run);
    HITHER_TRY(unless_unavailable(frames));
    found[one.index] = std::move(frames).value_or("");
    return {};
  }));
  return found;
}

Result<std::string> ChunkStore::get(const chunk::Digest& digest, std::uint32_t first, std::uint32_t count) {
  std::optional<std::string> tried;
  Error failure;
  // Repacking may take the object away under a read, so only a failure at the current place is damage.
  while (true) {
    HITHER_ASSIGN(const auto location, locate(digest.view()));
    if (!location) {
      return fail(ENOENT, "it is not in the index");
    }
    if (location->object() == tried) {
      notes_.note({.digest = std::string(digest.view()), .object = location->object()});
      return fail(EIO, fmt::format("in the object {}: {}; run 'hither fsck --verify-data'",
                                   location->object(), failure.describe()));
    }
    Result<std::string> frames = read(*location, {digest, location->plain_length(), first, count});
    if (frames || !proves_damage(frames.error())) {
      return frames;
    }
    tried = location->object();
    failure = std::move(frames).error();
  }
}

Result<std::string> ChunkStore::read(const proto::ChunkLocation& location) {
  return objects_.get(location.object(), location.offset(), location.stored_length());
}

Result<std::string> ChunkStore::read(const proto::ChunkLocation& location, const chunk::FrameRun& frames) {
  // A reader would find a forgery too, but may have no right to report it. With no key, only a reader can.
  if (location.unverified() && !encrypted_) {
    HITHER_TRY(confirm(std::string(frames.digest.view()), location));
  }
  HITHER_ASSIGN(const chunk::StoredRange range, find_frames(location, frames));
  HITHER_ASSIGN(std::string bytes,
                objects_.get(location.object(), location.offset() + range.offset, range.length));
  HITHER_TRY(chunk::check_frames(bytes, frames));
  return bytes;
}

Result<chunk::StoredRange> ChunkStore::find_frames(const proto::ChunkLocation& location,
                                                   const chunk::FrameRun& frames) {
  const std::uint32_t header_length = chunk::header_length(location.plain_length());
  if (is_whole(frames) && header_length < location.stored_length()) {
    return chunk::StoredRange{.offset = header_length, .length = location.stored_length() - header_length};
  }
  if (const std::optional<std::string> header = recall_header(location)) {
    return chunk::locate(*header, frames);
  }
  HITHER_ASSIGN(const std::string header, objects_.get(location.object(), location.offset(), header_length));
  HITHER_ASSIGN(const chunk::StoredRange range, chunk::locate(header, frames));
  remember_header(location, header);
  return range;
}

std::optional<std::string> ChunkStore::recall_header(const proto::ChunkLocation& location) {
  if (!is_remote()) {
    return std::nullopt;
  }
  const std::string place = place_of(location);
  const std::scoped_lock lock(mutex_);
  for (const Headers* headers : {&headers_, &older_headers_}) {
    if (const auto found = headers->find(place); found != headers->end()) {
      return found->second;
    }
  }
  return std::nullopt;
}

void ChunkStore::remember_header(const proto::ChunkLocation& location, std::string_view stored) {
  if (!is_remote()) {
    return;
  }
  const std::scoped_lock lock(mutex_);
  if (headers_.size() >= kHeadersKept) {
    older_headers_ = std::exchange(headers_, {});
  }
  headers_[place_of(location)] = stored.substr(0, chunk::header_length(location.plain_length()));
}

}  // namespace hither::server
