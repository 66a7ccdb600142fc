#pragma once

#include <map>
#include <mutex>
#include <optional>
#include <string>

#include "base/bytes.h"
#include "base/clock.h"
#include "base/result.h"
#include "proto/wire.pb.h"

namespace hither::server {

/// Joins uploads that arrive in parts. It may forget any of them, when they go stale or memory runs short;
/// the client then sends that one whole. Thread-safe.
class PartJoiner {
 public:
  explicit PartJoiner(std::size_t most_bytes = 256 * kMiB) : most_bytes_(most_bytes) {}

  /// Returns the whole payload if this was the last part of it to arrive. A part may arrive twice.
  Result<std::optional<std::string>> add(const std::string& client, const proto::PutChunks& request,
                                         std::string part, Instant now);

  void forget_stale(Instant now);

 private:
  struct Upload {
    std::map<std::uint32_t, std::string> parts;
    std::size_t bytes = 0;
    Instant last_part;
  };
  using Uploads = std::map<std::pair<std::string, std::uint64_t>, Upload>;

  Upload take(Uploads::iterator upload);

  const std::size_t most_bytes_;
  std::mutex mutex_;
  Uploads uploads_;
  std::size_t bytes_ = 0;
};

}  // namespace hither::server
