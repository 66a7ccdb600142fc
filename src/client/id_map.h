#pragma once

#include <cstdint>

#include "fs/rules.h"

namespace hither::client {

/// Between one kind of id, users' or groups', on this machine and in the volume. What belongs to whoever
/// has mounted is marked as such, so that it is theirs on each of their machines, whatever their id there.
class IdMap {
 public:
  IdMap(std::uint32_t mounter, bool raw) : mounter_(mounter), raw_(raw) {}

  [[nodiscard]] std::uint64_t to_stored(std::uint32_t local) const {
    return !raw_ && local == mounter_ ? local | fs::kMounterId : local;
  }

  /// A new volume's root has the mark and no number, so even a raw mount shows it as the mounter's.
  [[nodiscard]] std::uint32_t to_local(std::uint64_t stored) const {
    const bool mine = raw_ ? stored == fs::kMounterId : (stored & fs::kMounterId) != 0;
    return mine ? mounter_ : static_cast<std::uint32_t>(stored);
  }

 private:
  std::uint32_t mounter_;
  bool raw_;
};

}  // namespace hither::client
