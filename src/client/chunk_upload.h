#pragma once

#include <future>

#include "client/bulk_pool.h"
#include "proto/wire.pb.h"

namespace hither::client {

/// Stored chunks on their way to the server. One connection has only its share of the link, so they go in
/// parts over all of them, or the largest chunk would decide when a file is safe. Not thread-safe.
class ChunkUpload {
 public:
  enum class Form : bool { kInParts, kWhole };

  using OnDone = std::function<void(Result<bool>)>;

  /// Starts sending. What is to go in parts is first offered to the pool's routes.
  ChunkUpload(BulkPool& bulk, proto::PutChunks chunks, std::string payload, Form form);

  /// Returns whether the server has stored them. It has not if it has restarted or dropped some parts, and it
  /// may not have if its answer to the last one was lost. They must then be sent whole.
  Result<bool> wait() { return outcome_.get(); }

  /// Sends to the server itself, for a caller that cannot wait. `done` gets what wait() would return, on any
  /// thread.
  static void send(BulkPool& bulk, proto::PutChunks chunks, const std::shared_ptr<const std::string>& payload,
                   Form form, OnDone done);

 private:
  std::future<Result<bool>> outcome_;
};

}  // namespace hither::client
