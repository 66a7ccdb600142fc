#include "server/chunked/chunk_desk.h"

#include "chunk/cutter.h"

namespace hither::server {
namespace {

using namespace std::chrono_literals;

constexpr std::chrono::seconds kUrlLifetime = 10min;
constexpr std::chrono::seconds kReservationLifetime = 30min;
static_assert(kReservationLifetime < kWritableFor);

constexpr auto kPatienceForName = 1s;
constexpr int kMostLocated = 64;
constexpr std::size_t kMostReservationsOfClient = 256;
constexpr std::size_t kSha256Bytes = 32;

Failure not_offered() { return fail(ENOTSUP, "this server does not let clients use its object store"); }
Failure not_reserved() { return fail(ESRCH, "this client has no such reservation"); }

void copy(const object::Presigned& presigned, proto::SignedRequest& request) {
  request.set_url(presigned.url);
  request.mutable_headers()->Add(presigned.headers.begin(), presigned.headers.end());
}

}  // namespace

Result<proto::LocatedChunks> ChunkDesk::locate(const net::Peer& peer, const proto::Digests& asked) {
  if (asked.digests_size() > kMostLocated) {
    return fail(EPROTO, "a request names too many chunks");
  }
  // A URL opens a whole object, with the chunks of other files.
  if (!options_.direct || !options_.warden->sees_everything(peer)) {
    return not_offered();
  }
  proto::LocatedChunks reply;
  if (asked.digests().empty()) {
    const std::string unused = object::unique_name();
    const auto probe = objects_.presign_get(unused, kUrlLifetime);
    if (!probe) {
      return not_offered();
    }
    copy(*probe, *reply.mutable_probe());
    reply.set_takes_uploads(!peer.read_only &&
                            objects_.presign_put(unused, 1, std::string(kSha256Bytes, '\0'), kUrlLifetime));
    return reply;
  }
  HITHER_ASSIGN(const auto locations,
                chunks_.locate_all(std::vector(asked.digests().begin(), asked.digests().end())));
  for (const std::optional<proto::ChunkLocation>& location : locations) {
    proto::LocatedChunk& located = *reply.add_chunks();
    if (!location || location->damaged()) {
      continue;
    }
    if (const auto get = objects_.presign_get(location->object(), kUrlLifetime)) {
      copy(*get, *located.mutable_get());
      located.set_offset(location->offset());
      located.set_stored_length(location->stored_length());
    }
  }
  return reply;
}

Result<proto::ObjectReserved> ChunkDesk::reserve(const net::Peer& peer, const proto::ReserveObject& request) {
  if (peer.read_only) {
    return fail(EROFS, "this client may only read");
  }
  if (!options_.direct || !options_.warden->sees_everything(peer)) {
    return not_offered();
  }
  if (request.length() == 0) {
    return proto::ObjectReserved();
  }
  if (request.length() > net::kMaximumFrameSize || request.sha256().size() != kSha256Bytes) {
    return fail(EINVAL, "an object needs a SHA-256, and has at most 32 MiB");
  }
  if (request.length() > chunks_.free_bytes()) {
    return fail(ENOSPC, "the server's disk is full; free some space there");
  }
  const std::optional<std::string> name = chunks_.names().take(kPatienceForName);
  if (!name) {
    return fail(object::kUnavailable, "the volume's metadata store does not answer; see the server's log");
  }
  const auto put = objects_.presign_put(*name, request.length(), request.sha256(), kUrlLifetime);
  const std::scoped_lock lock(mutex_);
  const auto held = std::distance(reservations_.lower_bound({peer.client, ""}),
                                  reservations_.lower_bound({peer.client + '\0', ""}));
  if (!put || std::cmp_greater_equal(held, kMostReservationsOfClient)) {
    chunks_.names().abandon(*name);
    return put ? fail(EBUSY, "this client has reserved too many objects") : not_offered();
  }
  reservations_[{peer.client, *name}] = {.length = request.length(), .signed_at_s = now_s()};
  proto::ObjectReserved reply;
  reply.set_object(*name);
  copy(*put, *reply.mutable_put());
  return reply;
}

Result<std::optional<Pack>> ChunkDesk::announce(const net::Peer& peer, const proto::AnnounceObject& request) {
  const Key key{peer.client, request.object()};
  const std::optional<Reservation> reservation = find(key);
  if (!reservation) {
    return not_reserved();
  }
  Result<Pack> pack = request.chunks().empty() ? Pack() : check(key, *reservation, request);
  if (!pack && pack.error().code == object::kUnavailable) {
    return fail(std::move(pack).error());
  }
  // Whoever ends the reservation decides what becomes of the name, so it is never both indexed and loose.
  if (const std::scoped_lock lock(mutex_); reservations_.erase(key) == 0) {
    return not_reserved();
  }
  const std::int64_t writable_until_s = reservation->signed_at_s + kWritableFor.count();
  if (!pack || pack->chunks.empty()) {
    chunks_.names().abandon(request.object(), writable_until_s);
    return pack ? Result<std::optional<Pack>>() : fail(std::move(pack).error());
  }
  pack->writable_until_s = writable_until_s;
  return *std::move(pack);
}

Result<Pack> ChunkDesk::check(const Key& key, const Reservation& reservation,
                              const proto::AnnounceObject& request) {
  if (request.chunks_size() > kMaximumChunksInRequest ||
      request.chunks_size() != request.plain_lengths_size()) {
    return fail(EINVAL, "an announcement has too many chunks, or not one length for each");
  }
  Pack pack{.object = key.second};
  for (int index = 0; const proto::CarriedChunk& chunk : request.chunks()) {
    const std::uint32_t plain_length = request.plain_lengths(index++);
    if (!chunk::Digest::from_bytes(chunk.digest()) || plain_length == 0 ||
        plain_length > chunk::kMaximumSize || chunk.stored_length() <= chunk::header_length(plain_length)) {
      return fail(EINVAL, "an announced chunk has an impossible name or length");
    }
    proto::ChunkLocation& location =
        pack.chunks.emplace_back(IndexedChunk{.digest = chunk.digest()}).location;
    location.set_object(pack.object);
    location.set_offset(pack.bytes);
    location.set_stored_length(chunk.stored_length());
    location.set_plain_length(plain_length);
    location.set_unverified(true);
    location.set_uploader(key.first);
    pack.bytes += chunk.stored_length();
  }
  if (pack.bytes != reservation.length) {
    return fail(EINVAL, "the announced chunks do not have the length that was reserved");
  }
  HITHER_TRY(objects_.get(pack.object, pack.bytes, 0));
  return pack;
}

void ChunkDesk::forget_stale() {
  const std::scoped_lock lock(mutex_);
  std::erase_if(reservations_, [this](const auto& one) {
    const bool is_stale = one.second.signed_at_s + kReservationLifetime.count() < now_s();
    if (is_stale) {
      chunks_.names().abandon(one.first.second, one.second.signed_at_s + kWritableFor.count());
    }
    return is_stale;
  });
}

std::optional<ChunkDesk::Reservation> ChunkDesk::find(const Key& key) {
  const std::scoped_lock lock(mutex_);
  const auto found = reservations_.find(key);
  return found == reservations_.end() ? std::nullopt : std::optional(found->second);
}

std::int64_t ChunkDesk::now_s() const {
  return std::chrono::ceil<std::chrono::seconds>(options_.calendar().time_since_epoch()).count();
}

}  // namespace hither::server
