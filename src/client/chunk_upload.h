#pragma once

#include <future>
#include <vector>

#include "client/bulk_pool.h"
#include "proto/wire.pb.h"

namespace hither::client {

/// Stored chunks on their way to the server. One connection has only its share of the link, so they go in
/// parts over all of them, or the largest chunk would decide when a file is safe. Not thread-safe.
class ChunkUpload {
 public:
  enum class Form : bool { kInParts, kWhole };

  /// Starts sending.
  ChunkUpload(BulkPool& bulk, proto::PutChunks chunks, std::string payload, Form form);

  /// Returns whether the server has stored them. It has not if it has restarted or dropped some parts, and it
  /// may not have if its answer to the last one was lost. They must then be sent whole.
  Result<bool> wait();

 private:
  std::vector<std::future<Result<net::Frame>>> replies_;
};

}  // namespace hither::client
