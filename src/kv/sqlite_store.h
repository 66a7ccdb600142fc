#pragma once

#include <memory>
#include <string>

#include "base/result.h"
#include "kv/store.h"

namespace hither::kv {

/// Opens the store in the file `path`, or makes one if the file is missing or empty. Its folder must exist.
/// No other process can open the file meanwhile: it gets EBUSY. A store from a newer release is ENOTSUP
/// and a file of another kind is EINVAL; both are left as they were. See docs/formats/metadata-store.md.
Result<std::unique_ptr<Store>> open_sqlite_store(const std::string& path);

}  // namespace hither::kv
