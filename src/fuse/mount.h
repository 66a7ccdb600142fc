#pragma once

#include <memory>
#include <string>

#include "base/result.h"
#include "client/client.h"

namespace hither::fuse {

struct MountOptions {
  std::string source;  ///< The first column of /proc/mounts. The type is "fuse.hither".
  bool allow_other = false;
  bool read_only = false;
  bool raw_ids = false;  ///< Show stored user and group ids as they are.
};

/// A client's volume, shown at a folder through FUSE.
class Mount {
 public:
  /// Mounts, and serves the kernel on threads of its own. `client` must outlive the Mount.
  static Result<std::unique_ptr<Mount>> start(client::Client& client, const std::string& mount_point,
                                              const MountOptions& options);

  /// Fails the calls that are waiting and all later ones. A mount point that is still mounted stays so,
  /// and dead, so that no program writes into the folder beneath it.
  virtual ~Mount() = default;

  /// A descriptor that polls readable once the kernel has let go of the mount, as after `umount`.
  [[nodiscard]] virtual int unmounted_event() const = 0;
};

}  // namespace hither::fuse
