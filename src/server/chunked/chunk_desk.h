#pragma once

#include <map>
#include <mutex>
#include <string>

#include "net/connection.h"
#include "proto/bucket.pb.h"
#include "server/chunked/chunk_store.h"
#include "server/volume.h"

namespace hither::server {

/// Signs the requests with which clients move chunks straight to and from the bucket, and checks what they
/// then claim. See docs/protocol/sessions.md. Thread-safe.
///
/// A reserved name is on record as loose under this epoch, like any other of ObjectNames, so a reservation
/// costs no commit. If the server dies, the collector assumes that each such name has a URL.
class ChunkDesk {
 public:
  ChunkDesk(ChunkStore& chunks, object::Store& objects, const VolumeOptions& options)
      : chunks_(chunks), objects_(objects), options_(options) {}

  // Both fail with ENOTSUP if the store or the operator does not offer it.
  Result<proto::LocatedChunks> locate(const net::Peer& peer, const proto::Digests& asked);
  Result<proto::ObjectReserved> reserve(const net::Peer& peer, const proto::ReserveObject& request);

  /// Ends the reservation, unless it is another client's or the store is unavailable. The pack's chunks are
  /// unverified, and the caller must index it. Nothing if the name is only given up.
  Result<std::optional<Pack>> announce(const net::Peer& peer, const proto::AnnounceObject& request);

  /// Gives up the names that were reserved long ago.
  void forget_stale();

 private:
  struct Reservation {
    std::uint32_t length = 0;
    std::int64_t signed_at_s = 0;
  };
  using Key = std::pair<std::string, std::string>;  // The client, and the object.

  [[nodiscard]] std::int64_t now_s() const;
  std::optional<Reservation> find(const Key& key);
  Result<Pack> check(const Key& key, const Reservation& reservation, const proto::AnnounceObject& request);

  ChunkStore& chunks_;
  object::Store& objects_;
  const VolumeOptions& options_;
  std::mutex mutex_;
  std::map<Key, Reservation> reservations_;
};

}  // namespace hither::server
