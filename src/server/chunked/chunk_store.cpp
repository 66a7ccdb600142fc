// Checking, finding and storing chunks. chunk_reads.cpp has the reading.

#include "server/chunked/chunk_store.h"

#include "base/log.h"
#include "fs/time.h"
#include "server/chunked/fan_out.h"
#include "server/sessions/keys.h"

namespace hither::server {
namespace {

using Kind = ChunkNotes::Verdict::Kind;

constexpr std::uint64_t kReservedBytes = 32 * kMiB;
constexpr auto kPatienceForName = std::chrono::seconds(30);
constexpr std::uint32_t kRemoteLingerMs = 400;

/// Each has a whole chunk in memory.
constexpr std::size_t kMostConfirming = 16;

}  // namespace

std::uint32_t ChunkStore::linger_ms() const { return is_remote() ? kRemoteLingerMs : 0; }

Result<std::uint32_t> ChunkStore::verify(std::string_view stored, std::string_view digest) const {
  const auto name = chunk::Digest::from_bytes(digest);
  if (!name) {
    return fail(EIO, "a chunk's name is not a digest");
  }
  return encrypted_ ? chunk::verify_sealed(stored, *name) : chunk::verify(stored, *name);
}

Result<std::vector<VerifiedChunk>> ChunkStore::verify_all(const CarriedChunks& carried,
                                                          std::string_view payload) const {
  std::vector<VerifiedChunk> chunks;
  for (const proto::CarriedChunk& one : carried) {
    if (!chunk::Digest::from_bytes(one.digest()) || one.stored_length() > payload.size()) {
      return fail(EPROTO, "a frame's chunks do not match its payload");
    }
    const std::string_view stored = payload.substr(0, one.stored_length());
    payload.remove_prefix(stored.size());
    HITHER_ASSIGN(const std::uint32_t plain_length, verify(stored, one.digest()));
    chunks.push_back({.digest = one.digest(), .stored = stored, .plain_length = plain_length});
  }
  return chunks;
}

Result<void> ChunkStore::examine(std::string_view digest, const proto::ChunkLocation& location) {
  HITHER_ASSIGN(const std::string stored, read(location));
  HITHER_ASSIGN(const std::uint32_t plain_length, verify(stored, digest));
  if (plain_length != location.plain_length()) {
    return fail(EIO, "the index gives it another length");
  }
  remember_header(location, stored);
  return {};
}

Result<void> ChunkStore::confirm(const std::string& digest, const proto::ChunkLocation& location) {
  std::unique_lock lock(mutex_);
  confirmed_.wait(lock,
                  [&] { return !confirming_.contains(digest) && confirming_.size() < kMostConfirming; });
  const proto::ChunkLocation known = notes_.amended(digest, location);
  if (!known.unverified()) {
    return {};
  }
  if (known.damaged()) {
    return fail(EIO, "the copy that a client put in the bucket is bad");
  }
  confirming_.insert(digest);
  lock.unlock();
  Result<void> examined = examine(digest, location);
  if (examined || proves_damage(examined.error())) {
    notes_.note({digest, location.object(), examined ? Kind::kVerified : Kind::kDamaged});
  }
  lock.lock();
  confirming_.erase(digest);
  confirmed_.notify_all();
  return examined;
}

Result<std::optional<proto::ChunkLocation>> ChunkStore::locate(std::string_view digest) {
  HITHER_ASSIGN(const auto row, metadata_.get(keys::chunk(digest), kv::kLatest));
  proto::ChunkLocation location;
  return row && location.ParseFromString(row->bytes) ? std::optional(std::move(location)) : std::nullopt;
}

Result<ChunkStore::Locations> ChunkStore::locate_all(std::span<const std::string> digests) {
  Locations locations(digests.size());
  if (digests.empty()) {
    return locations;
  }
  std::vector<std::string> wanted;
  std::ranges::transform(digests, std::back_inserter(wanted), keys::chunk);
  HITHER_ASSIGN(const auto rows, metadata_.get_many(wanted, kv::kLatest));
  for (std::size_t index = 0; index < rows.size(); ++index) {
    const std::optional<kv::Value>& row = rows[index];
    if (proto::ChunkLocation location; row && location.ParseFromString(row->bytes)) {
      locations[index] = notes_.amended(digests[index], std::move(location));
    }
  }
  return locations;
}

Result<proto::Digests> ChunkStore::find_missing(const proto::Digests& asked) {
  if (asked.digests_size() > kMaximumChunksInRequest) {
    return fail(EPROTO, "a request names too many chunks");
  }
  const std::vector<std::string> digests(asked.digests().begin(), asked.digests().end());
  HITHER_ASSIGN(const Locations locations, locate_all(digests));
  std::vector<IndexedChunk> unverified;
  for (std::size_t index = 0; index < digests.size(); ++index) {
    if (const auto& found = locations[index]; found && found->unverified() && !found->damaged()) {
      unverified.push_back({.digest = digests[index], .location = *found});
    }
  }
  HITHER_TRY(fan_out(unverified.size(), [&](std::size_t index) -> Result<void> {
    const IndexedChunk& one = unverified[index];
    Result<void> good = confirm(one.digest, one.location);
    if (!good && good.error().code != object::kUnavailable) {
      log::warn("chunk {} in the object {} is unusable, and will be asked for again: {}", to_hex(one.digest),
                one.location.object(), good.error().describe());
      return {};
    }
    return good;
  }));
  proto::Digests missing;
  for (std::size_t index = 0; index < digests.size(); ++index) {
    if (const auto& found = locations[index]; !found || !notes_.is_sound(digests[index], *found)) {
      missing.add_digests(digests[index]);
    }
  }
  return missing;
}

Result<void> ChunkStore::hear_report(const std::string& digest) {
  HITHER_ASSIGN(const Locations locations, locate_all({&digest, 1}));
  const std::optional<proto::ChunkLocation>& location = locations.front();
  if (!location || location->damaged() || location->disputed()) {
    return {};
  }
  Result<void> examined = examine(digest, *location);
  if (!examined && !proves_damage(examined.error())) {
    return examined;
  }
  if (!examined || encrypted_) {
    log::error("a reader reports chunk {} in the object {} as bad: {}", to_hex(digest), location->object(),
               examined ? "only the volume's key can tell" : examined.error().describe());
    notes_.note({digest, location->object(), examined ? Kind::kDisputed : Kind::kDamaged});
  }
  return {};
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
    return fail(object::kUnavailable, "the volume's metadata store does not answer; see the server's log");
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
    location.set_unverified(one.unverified);
    location.set_disputed(one.disputed);
    parts.push_back(one.stored);
    pack.bytes += one.stored.size();
  }
  if (Result<void> stored = objects_.put(pack.object, parts); !stored) {
    const bool may_land = stored.error().code == object::kUnavailable;
    names_.abandon(pack.object, may_land ? fs::wall_time().seconds() + kWritableFor.count() : 0);
    return fail(std::move(stored).error());
  }
  return pack;
}

std::uint64_t ChunkStore::free_bytes() {
  return std::max(objects_.free_bytes().value_or(0), kReservedBytes) - kReservedBytes;
}

}  // namespace hither::server
