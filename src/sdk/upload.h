#pragma once

#include <atomic>
#include <deque>
#include <future>
#include <unordered_set>

#include "chunk/digest.h"
#include "sdk/link.h"

namespace hither::sdk {

/// The chunks of one publication, on their way to the server. They gather into loads of a few MiB, and each
/// load has a thread that asks which the server lacks, compresses those and sends them. Not thread-safe.
class Upload {
 public:
  Upload(Link& link, const chunk::Key* key) : link_(link), key_(key) {}
  Upload(const Upload&) = delete;
  Upload& operator=(const Upload&) = delete;

  /// Calls off what is still on its way.
  ~Upload();

  /// Waits while too much is on its way.
  Result<void> add(const chunk::Digest& digest, std::string_view plain);

  /// Returns once the server has stored them all, with the number of bytes that were sent.
  Result<std::uint64_t> finish();

 private:
  struct Chunk {
    chunk::Digest digest;
    std::string plain;
  };
  struct Load {
    std::size_t bytes = 0;
    std::future<Result<std::size_t>> sent;
  };

  void launch();
  Result<void> await_oldest();
  Result<void> check_on_server();

  // On a load's thread.
  Result<std::size_t> send(std::vector<Chunk> chunks, std::size_t bytes);
  Result<void> keep_only_missing(std::vector<Chunk>& chunks);
  Result<net::Frame> exchange(const net::Frame& request);
  client::BulkPool* pool(bool start);

  Link& link_;
  const chunk::Key* key_;
  std::unordered_set<chunk::Digest> seen_;
  std::vector<Chunk> gathered_;
  std::size_t gathered_bytes_ = 0;
  std::deque<Load> loads_;
  std::size_t bytes_in_loads_ = 0;
  std::uint64_t bytes_sent_ = 0;

  std::atomic<bool> stopped_ = false;
  std::mutex mutex_;
  std::unique_ptr<client::BulkPool> pool_;  ///< Null until a load is large.
};

}  // namespace hither::sdk
