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
  /// Starts sending.
  ChunkUpload(BulkPool& bulk, proto::PutChunks chunks, std::string payload);

  /// Returns once the server has stored them.
  Result<void> wait();

 private:
  void send(std::string payload);

  BulkPool* bulk_;
  proto::PutChunks message_;
  std::string payload_;
  std::vector<std::future<Result<net::Frame>>> replies_;
};

}  // namespace hither::client
