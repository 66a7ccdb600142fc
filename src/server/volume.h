#pragma once

#include <chrono>
#include <ctime>
#include <memory>
#include <string>

#include "base/result.h"
#include "chunk/compression.h"
#include "kv/store.h"
#include "net/connection.h"
#include "object/store.h"
#include "server/upkeep.h"

namespace hither::server {

struct VolumeSummary {
  chunk::Compression compression{};
  std::uint64_t bytes = 0;
  std::uint64_t inodes = 0;
  std::size_t connected_sessions = 0;
};

struct VolumeStores {
  std::shared_ptr<kv::Store> metadata;
  std::shared_ptr<object::Store> objects;
};

/// One volume as the server sees it, whatever holds its files. Thread-safe. Destroying it closes its
/// connections.
class Volume {
 public:
  virtual ~Volume() = default;

  /// Takes over a connection, not yet started, whose certificate names this volume. Frames that are not
  /// about files (VERB_RENEW) go to `other`, on a network thread.
  virtual void attach(std::shared_ptr<net::Connection> connection,
                      std::function<void(net::Connection&, const net::Frame&)> other) = 0;

  virtual Result<void> set_compression(chunk::Compression compression) = 0;
  virtual Result<VolumeSummary> summary() = 0;

  // These three take turns, while clients go on working.
  virtual Result<proto::CollectReport> collect(const CollectOptions& options, const Progress& progress) = 0;
  virtual Result<proto::CheckReport> check(const CheckOptions& options, const Progress& progress) = 0;

  /// As the volume is at one moment, into empty stores.
  virtual Result<proto::CopyReport> copy_to(const VolumeStores& target, const Progress& progress) = 0;
};

struct VolumeOptions {
  std::string name;
  std::chrono::milliseconds lease_time = std::chrono::seconds(30);
  chunk::Compression compression = chunk::Compression::kLz4;  ///< Of a new volume.

  /// The calendar. It decides only when garbage is old, never when a lease ends.
  std::function<std::int64_t()> wall_seconds = [] { return std::time(nullptr); };
};

/// Opens the volume that these stores hold, or makes one if `metadata` is empty.
Result<std::unique_ptr<Volume>> open_chunked_volume(std::shared_ptr<kv::Store> metadata,
                                                    std::shared_ptr<object::Store> objects,
                                                    VolumeOptions options);

}  // namespace hither::server
