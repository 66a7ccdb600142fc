#pragma once

#include <functional>

#include "base/file.h"
#include "base/ids.h"
#include "net/frame.h"

namespace hither::server {

using OpenToRead = std::function<Result<Descriptor>(InodeId)>;

/// The reply to a VERB_GET_CHUNKS for ranges of exported files, with the bytes that they have now.
Result<net::Frame> read_ranges(const net::Frame& request, const OpenToRead& open);

}  // namespace hither::server
