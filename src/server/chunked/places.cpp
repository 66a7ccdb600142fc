#include "server/chunked/places.h"

namespace hither::server {

Tree& Places::tree_at(kv::Version version) {
  return version == 0 ? present_ : pasts_.try_emplace(version, store_, chunks_, version).first->second.tree;
}

Result<void> Places::health() const {
  for (const auto& [version, past] : pasts_) {
    HITHER_TRY(past.records.health());
  }
  return {};
}

}  // namespace hither::server
