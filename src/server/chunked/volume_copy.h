#pragma once

#include "server/volume.h"

namespace hither::server {

/// Copies the files, snapshots and quotas of one version into empty stores, verifying every chunk. Sessions,
/// other history and garbage stay behind. Nothing may collect the source's garbage meanwhile.
Result<proto::CopyReport> copy_volume(const VolumeStores& source, kv::Version at, const VolumeStores& target,
                                      const Progress& progress);

}  // namespace hither::server
