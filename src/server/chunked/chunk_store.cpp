#include "server/chunked/chunk_store.h"

#include "base/log.h"
#include "net/frame.h"
#include "server/chunked/keys.h"

namespace hither::server {
namespace {

constexpr std::uint64_t kReservedBytes = 32 * kMiB;
constexpr int kMaximumChunksInRequest = 65536;
constexpr auto kPatienceForName = std::chrono::seconds(30);

}  // namespace

Result<std::vector<VerifiedChunk>> verify_chunks(
    const google::protobuf::RepeatedPtrField<proto::CarriedChunk>& carried, std::string_view payload) {
  std::vector<VerifiedChunk> chunks;
  for (const proto::CarriedChunk& one : carried) {
    const auto digest = chunk::Digest::from_bytes(one.digest());
    if (!digest || one.stored_length() > payload.size()) {
      return fail(EPROTO, "a frame's chunks do not match its payload");
    }
    const std::string_view stored = payload.substr(0, one.stored_length());
    payload.remove_prefix(stored.size());
    HITHER_ASSIGN(const std::uint32_t plain_length, chunk::verify(stored, *digest));
    chunks.push_back({.digest = one.digest(), .stored = stored, .plain_length = plain_length});
  }
  return chunks;
}

Result<proto::Digests> ChunkStore::find_missing(const proto::Digests& asked) {
  if (asked.digests_size() > kMaximumChunksInRequest) {
    return fail(EPROTO, "a request names too many chunks");
  }
  proto::Digests missing;
  for (const std::string& digest : asked.digests()) {
    HITHER_ASSIGN(const auto found, locate(digest));
    if (!found || !notes_.is_sound(digest, *found)) {
      missing.add_digests(digest);
    }
  }
  return missing;
}

Result<proto::GotChunks> ChunkStore::get(const proto::GetChunks& request, std::string& payload) {
  if (request.runs_size() > kMaximumChunksInRequest) {
    return fail(EPROTO, "a request names too many chunks");
  }
  proto::GotChunks got;
  for (const proto::FrameRun& run : request.runs()) {
    const auto digest = chunk::Digest::from_bytes(run.digest());
    Result<std::string> frames = digest ? get(*digest, run.first(), run.count()) : fail(EINVAL);
    if (!frames) {
      log::error("cannot read chunk {}: {}", to_hex(run.digest().substr(0, 32)), frames.error().describe());
      got.add_lengths(0);
      continue;
    }
    if (payload.size() + frames->size() > net::kMaximumFrameSize - kMiB) {
      return fail(EPROTO, "a request asks for more than a frame can hold");
    }
    got.add_lengths(static_cast<std::uint32_t>(frames->size()));
    payload = payload.empty() ? *std::move(frames) : std::move(payload) + *frames;
  }
  return got;
}

Result<std::optional<proto::ChunkLocation>> ChunkStore::locate(std::string_view digest) {
  HITHER_ASSIGN(const auto row, metadata_.get(keys::chunk(digest), kv::kLatest));
  proto::ChunkLocation location;
  return row && location.ParseFromString(row->bytes) ? std::optional(std::move(location)) : std::nullopt;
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
      notes_.note_damage({.digest = std::string(digest.view()), .object = location->object()});
      return fail(EIO, fmt::format("in the object {}: {}; run 'hither fsck --verify-data'",
                                   location->object(), failure.describe()));
    }
    Result<std::string> frames = read(*location, {digest, location->plain_length(), first, count});
    if (frames || frames.error().code == EINVAL) {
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
  const std::uint32_t header_length = chunk::header_length(location.plain_length());
  chunk::StoredRange range{.offset = header_length, .length = location.stored_length() - header_length};
  if (frames.first != 0 || frames.count != chunk::frame_count(location.plain_length()) ||
      header_length >= location.stored_length()) {
    HITHER_ASSIGN(const std::string header,
                  objects_.get(location.object(), location.offset(), header_length));
    HITHER_ASSIGN(range, chunk::locate(header, frames));
  }
  HITHER_ASSIGN(std::string bytes,
                objects_.get(location.object(), location.offset() + range.offset, range.length));
  HITHER_TRY(chunk::check_frames(bytes, frames));
  return bytes;
}

Result<Pack> ChunkStore::pack(std::span<const VerifiedChunk> chunks, std::optional<std::string> name) {
  // Repacking is how a full disk gets room again, so it may borrow half of the reserve.
  const bool repacking = !chunks.empty() && !chunks.front().moves_from.empty();
  std::uint64_t needed = repacking ? kReservedBytes / 2 : kReservedBytes;
  for (const VerifiedChunk& one : chunks) {
    needed += one.stored.size();
  }
  if (needed > objects_.free_bytes().value_or(0)) {
    if (name) {
      names_.abandon(*name);
    }
    return fail(ENOSPC, "the server's disk is full; free some space there");
  }
  name = name ? name : names_.take(kPatienceForName);
  if (!name) {
    return fail(EIO, "the volume's store is failing; see the server's log");
  }
  Pack pack{.object = *name};
  std::vector<std::string_view> parts;
  for (const VerifiedChunk& one : chunks) {
    proto::ChunkLocation& location =
        pack.chunks.emplace_back(IndexedChunk{.digest = one.digest, .moves_from = one.moves_from}).location;
    location.set_object(pack.object);
    location.set_offset(pack.bytes);
    location.set_stored_length(static_cast<std::uint32_t>(one.stored.size()));
    location.set_plain_length(one.plain_length);
    location.set_damaged(one.damaged);
    parts.push_back(one.stored);
    pack.bytes += one.stored.size();
  }
  if (Result<void> stored = objects_.put(pack.object, parts); !stored) {
    names_.abandon(pack.object);
    return fail(std::move(stored).error());
  }
  return pack;
}

std::uint64_t ChunkStore::free_bytes() {
  return std::max(objects_.free_bytes().value_or(0), kReservedBytes) - kReservedBytes;
}

}  // namespace hither::server
