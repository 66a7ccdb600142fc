#pragma once

#include <memory>
#include <string>

#include "base/result.h"
#include "object/store.h"

namespace hither::object {

/// Opens the store in `folder`, or makes it. A store from a newer release is ENOTSUP, and left as it was.
///
/// A put that fails leaves nothing. A crash during a put can leave part of the object under its name, so
/// whoever wants that space back records the name first. See docs/formats/objects.md.
Result<std::unique_ptr<Store>> open_disk_store(const std::string& folder);

}  // namespace hither::object
