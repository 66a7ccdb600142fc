#pragma once

#include <chrono>
#include <memory>
#include <optional>
#include <string>

#include "audit/recorder.h"
#include "base/result.h"
#include "chunk/compression.h"
#include "kv/store.h"
#include "net/connection.h"
#include "object/store.h"
#include "server/access/warden.h"
#include "server/upkeep.h"

namespace hither::proto {
class Command;
class VolumeReply;
class Outcome;
}  // namespace hither::proto

namespace hither::server {

/// What is absent stays as it is, or for a new volume takes its default.
struct VolumeSettings {
  std::optional<chunk::Compression> compression;
  std::optional<std::chrono::seconds> retention;
  bool encrypt = false;  ///< Only for a new volume.
};

struct VolumeSummary {
  chunk::Compression compression{};
  std::uint64_t bytes = 0;
  std::uint64_t inodes = 0;
  std::size_t connected_sessions = 0;
  std::uint64_t snapshots = 0;

  // As in proto::Footprint.
  std::uint64_t stored_bytes = 0;
  std::uint64_t history_bytes = 0;
  std::chrono::seconds retention{};
  std::int64_t earliest_s = 0;
  bool squeezed = false;

  bool encrypted = false;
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

  virtual Result<void> configure(const VolumeSettings& settings) = 0;
  virtual Result<VolumeSummary> summary() = 0;

  /// Carries out a command as the operator. It may wait for clients, for which `progress` is polled.
  virtual Result<proto::Outcome> run(const proto::Command& command, const Progress& progress) = 0;

  /// Adds the clients that have a connection or a session.
  virtual Result<void> list_clients(proto::VolumeReply& reply) = 0;

  /// Takes back a client's leases and locks at once. With `for_good`, it has been revoked.
  virtual Result<void> release(const std::string& client, bool for_good) = 0;

  // These two take turns, while clients go on working.
  virtual Result<proto::CollectReport> collect(const CollectOptions& options, const Progress& progress) = 0;
  virtual Result<proto::CheckReport> check(const CheckOptions& options, const Progress& progress) = 0;

  /// Takes a turn like those, and gives `work` the latest version. Nothing is collected until it returns.
  virtual Result<void> hold_still(const Progress& progress,
                                  const std::function<Result<void>(kv::Version)>& work) = 0;

  /// Before it is destroyed: from now on, calls that wait for a stale tenure fail instead. Does not block.
  virtual void abandon() = 0;
};

struct ExportOptions {
  std::string folder;       ///< Empty if nothing is exported.
  std::string work_folder;  ///< The server's own, for this volume.
  bool exclusive = false;   ///< Only Hither writes to the folder, so clients may write back.
};

struct VolumeOptions {
  std::string name;
  std::chrono::milliseconds lease_time = std::chrono::seconds(30);

  // Of a new volume.
  chunk::Compression compression = chunk::Compression::kLz4;
  std::chrono::seconds retention = std::chrono::hours(24);
  bool encrypt = false;

  /// Whether clients may move chunks straight to and from an object store that offers it.
  bool direct = true;

  ExportOptions exported;

  std::shared_ptr<Warden> warden = std::make_shared<Warden>();
  audit::Recorder audit;  ///< Its events name the volume.

  /// While this is false another server may have the volume, so nothing is committed or answered.
  /// Thread-safe, and cheap.
  std::function<bool()> tenure_is_fresh = [] { return true; };

  /// Dates the history. It never decides when a lease ends.
  std::function<std::chrono::system_clock::time_point()> calendar = std::chrono::system_clock::now;
};

/// Opens the volume that these stores hold, or makes one if `metadata` is empty.
Result<std::unique_ptr<Volume>> open_chunked_volume(std::shared_ptr<kv::Store> metadata,
                                                    std::shared_ptr<object::Store> objects,
                                                    VolumeOptions options);

/// Serves the folder of `options.exported` in place. `metadata` holds only sessions and inode numbers.
Result<std::unique_ptr<Volume>> open_exported_volume(std::shared_ptr<kv::Store> metadata,
                                                     VolumeOptions options);

}  // namespace hither::server
