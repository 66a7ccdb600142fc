#pragma once

#include <functional>

#include "base/file.h"
#include "base/ids.h"
#include "net/connection.h"

namespace hither::server {

/// Of an OpenToRead: the whole request fails with it, and not only that file's ranges.
inline constexpr int kOutOfService = ESHUTDOWN;

using OpenToRead = std::function<Result<Descriptor>(InodeId)>;

/// Answers a VERB_GET_CHUNKS for ranges of exported files, with the bytes that they have now. Without TLS the
/// long ones go by sendfile. After a failure nothing has been sent. Waits for the disk.
Result<void> send_ranges(net::Connection& connection, const net::Frame& request, const OpenToRead& open);

}  // namespace hither::server
