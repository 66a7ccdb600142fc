#include "server/chunked/chunk_store.h"

#include "base/log.h"
#include "chunk/stored_chunk.h"
#include "net/frame.h"
#include "server/chunked/keys.h"

namespace hither::server {
namespace {

constexpr std::uint64_t kReservedBytes = 32 * kMiB;
constexpr int kMaximumChunksInRequest = 65536;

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
    HITHER_ASSIGN(const auto found, metadata_.get(keys::chunk(digest), kv::kLatest));
    if (!found) {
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

Result<std::string> ChunkStore::get(const chunk::Digest& digest, std::uint32_t first, std::uint32_t count) {
  HITHER_ASSIGN(const auto row, metadata_.get(keys::chunk(digest.view()), kv::kLatest));
  proto::ChunkLocation location;
  if (!row || !location.ParseFromString(row->bytes)) {
    return fail(ENOENT, "it is not in the index");
  }
  const chunk::FrameRun frames{digest, location.plain_length(), first, count};
  const std::uint32_t header_length = chunk::header_length(location.plain_length());
  const bool whole = first == 0 && count == chunk::frame_count(location.plain_length());
  if (whole && header_length < location.stored_length()) {
    return objects_.get(location.object(), location.offset() + header_length,
                        location.stored_length() - header_length);
  }
  HITHER_ASSIGN(const std::string header, objects_.get(location.object(), location.offset(), header_length));
  HITHER_ASSIGN(const chunk::StoredRange range, chunk::locate(header, frames));
  return objects_.get(location.object(), location.offset() + range.offset, range.length);
}

Result<std::vector<IndexedChunk>> ChunkStore::pack(std::span<const VerifiedChunk> chunks) {
  std::vector<IndexedChunk> index;
  if (chunks.empty()) {
    return index;
  }
  const std::string name = object::unique_name();
  std::vector<std::string_view> parts;
  std::uint64_t offset = 0;
  for (const VerifiedChunk& one : chunks) {
    proto::ChunkLocation& location = index.emplace_back(IndexedChunk{.digest = one.digest}).location;
    location.set_object(name);
    location.set_offset(offset);
    location.set_stored_length(static_cast<std::uint32_t>(one.stored.size()));
    location.set_plain_length(one.plain_length);
    parts.push_back(one.stored);
    offset += one.stored.size();
  }
  if (offset > free_bytes()) {
    return fail(ENOSPC, "the server's disk is full; free some space there");
  }
  HITHER_TRY(objects_.put(name, parts));
  return index;
}

std::uint64_t ChunkStore::free_bytes() {
  return std::max(objects_.free_bytes().value_or(0), kReservedBytes) - kReservedBytes;
}

}  // namespace hither::server
