#pragma once

#include <functional>
#include <map>
#include <string>
#include <vector>

#include "kv/registry.h"
#include "proto/cluster.pb.h"
#include "server/catalog.h"

namespace hither::server::cluster {

/// A cluster's servers and volumes, as the registry had them at one moment. Changes are made to this copy,
/// and then written by one compare-and-swap. See docs/formats/cluster.md. Not thread-safe.
class Chart {
 public:
  static Result<Chart> read(kv::Registry& registry);

  /// Reads, changes and writes, over again while others get in the way or the outcome is unknown. So `change`
  /// may find its work done.
  static Result<void> amend(kv::Registry& registry, const std::function<Result<void>(Chart&)>& change);

  /// The errors are those of Registry::swap(). The changes are tried only once.
  Result<void> write(kv::Registry& registry);

  /// By id, and by tenant key.
  [[nodiscard]] const std::map<std::string, proto::ServerRecord>& servers() const { return servers_; }
  [[nodiscard]] const std::map<std::string, proto::VolumeRecord>& volumes() const { return volumes_; }

  /// Both are null if there is none.
  [[nodiscard]] const proto::VolumeRecord* find(const std::string& key) const;
  [[nodiscard]] const proto::ServerRecord* holder_of(const proto::VolumeRecord& volume) const;

  [[nodiscard]] Listings list() const;

  /// How many volumes in service each server has, once the handoffs are complete.
  [[nodiscard]] std::map<std::string, std::size_t> loads() const;

  /// Empty if there is no other server.
  [[nodiscard]] std::string least_loaded(const std::string& except = {}) const;

  /// These two make the record if it is missing.
  proto::ServerRecord& change_server(const std::string& id);
  proto::VolumeRecord& change_volume(const std::string& key);

  void remove_server(const std::string& id);

  /// Makes this change lose to any other that brings a volume of that name into service.
  void claim_name(const std::string& name);

  /// Starts a new term: with the server that it was moving to, else the one that had it in an earlier life,
  /// else the one with the fewest. There must be a server.
  void place(const std::string& key);

 private:
  std::map<std::string, proto::ServerRecord> servers_;
  std::map<std::string, proto::VolumeRecord> volumes_;
  std::map<std::string, kv::Revision> revisions_;  ///< By row.
  std::map<std::string, std::function<std::optional<std::string>(const Chart&)>> changes_;
};

/// Holds for as long as the volume's term lasts.
kv::Guard guard_of(const std::string& key, const proto::VolumeRecord& volume);

std::optional<Retirement> retirement_in(bool retired, const proto::VolumeRecord::Retirement& record);
proto::VolumeRecord::Retirement to_record(const Retirement& retirement);

/// Whether a swap that failed so may be tried again, on rows that are read again.
[[nodiscard]] bool is_contention(const Error& error);

}  // namespace hither::server::cluster
