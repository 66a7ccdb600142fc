#pragma once

#include <span>

#include "base/ids.h"

namespace hither::client {

/// A cache in front of the client, such as the kernel's. Each method returns, within a few seconds, once
/// it can no longer answer from what it was told before. It must not wait for a call that needs a lease.
class FrontCache {
 public:
  virtual ~FrontCache() = default;

  /// Their attributes and content, and the names in those that are directories.
  virtual void expire(std::span<const InodeId> inodes) = 0;
  virtual void expire_all() = 0;
};

}  // namespace hither::client
