#pragma once

#include <functional>
#include <optional>
#include <string>
#include <vector>

#include "server/volume.h"

namespace hither::server {

inline constexpr const char* kDefaultVolume = "default";

/// What is kept of a volume that is out of service. It stays after a purge, so that the key is never reused.
struct Retirement {
  bool purged = false;
  VolumeSummary last;  ///< Only its sizes and counts are stored.
};

/// The marks and the stores of the volumes that a server holds, by tenant key: in its folder, or in a
/// cluster's database. Thread-safe.
class Catalog {
 public:
  virtual ~Catalog() = default;

  /// Makes the stores of a volume that has never been in service. Those of any other must exist.
  [[nodiscard]] virtual Result<VolumeStores> open(const std::string& key) = 0;

  /// Nothing for a volume in service.
  [[nodiscard]] virtual Result<std::optional<Retirement>> retirement(const std::string& key) = 0;

  /// Comes last, and tells a creation that a crash cut short from a volume that lost a store. Ends a
  /// retirement.
  [[nodiscard]] virtual Result<void> mark_in_service(const std::string& key) = 0;
  [[nodiscard]] virtual Result<void> mark_retired(const std::string& key, const Retirement& retirement) = 0;

  /// Of a volume that is marked as purged, and closed.
  [[nodiscard]] virtual Result<void> erase_stores(const std::string& key) = 0;

  /// For VolumeOptions::tenure_is_fresh.
  [[nodiscard]] virtual std::function<bool()> tenure_of(const std::string& key) = 0;
};

struct Listing {
  std::string key;
  std::optional<Retirement> retirement;
  std::string server;  ///< The address of its holder in a cluster, if it has one.

  [[nodiscard]] bool is_purged() const { return retirement && retirement->purged; }
};

/// Of all volumes, retired and purged ones too, in the order of their keys.
using Listings = std::vector<Listing>;

// These give the key of the volume that an operator means. The last two also take an id_of_tenant().
Result<std::string> key_in_service(const Listings& all, const std::string& name);
Result<std::string> key_to_retire(const Listings& all, const std::string& name, bool purge);
Result<std::string> key_to_revive(const Listings& all, const std::string& name);

/// One that has never been used. EEXIST if a volume in service has the name.
Result<std::string> key_to_create(const Listings& all, const std::string& name);

// For an operator.
[[nodiscard]] Failure no_volume(const std::string& name);
[[nodiscard]] Failure volume_is_retired(const std::string& name);
[[nodiscard]] Failure name_is_taken(const std::string& name);

/// What to tell a client of a volume that is retired, or with no retirement, unknown.
[[nodiscard]] Failure refusal_for(const std::string& key, const std::optional<Retirement>& retirement);

}  // namespace hither::server
