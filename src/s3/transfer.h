#pragma once

#include <cstdint>
#include <memory>
#include <span>
#include <string>
#include <string_view>

#include "base/result.h"
#include "s3/patience.h"

namespace hither::s3 {

class Http;

/// Moves bytes to and from presigned URLs, over kept-alive connections. Holds no keys, and trusts the
/// certificates in $AWS_CA_BUNDLE if that is set. Calls block; for parallel transfers, call from several
/// threads. Making one costs nothing. Thread-safe.
///
/// `headers` are lines of the form "name: value". `cancel` may be null. Time-outs, resets, cut replies, 5xx
/// and 429 are retried. Any other refusal, as of a URL that has expired, is kUnavailable at once. No error
/// holds a URL's path or query.
class Transfers {
 public:
  explicit Transfers(Patience patience = {});
  ~Transfers();

  /// Exactly that range. ENOENT if the store says that it has no such object, and EIO if it says that the
  /// object is too short. All else is kUnavailable.
  Result<std::string> get(const std::string& url, std::span<const std::string> headers, std::uint64_t offset,
                          std::size_t length, const CancelFlag* cancel = nullptr);

  /// Stores the parts end to end. Succeeds too if the object is there already, since a presigned URL admits
  /// only one content. Every failure is kUnavailable, and may still have stored the object.
  Result<void> put(const std::string& url, std::span<const std::string> headers,
                   std::span<const std::string_view> parts, const CancelFlag* cancel = nullptr);

 private:
  Patience patience_;
  std::unique_ptr<Http> http_;
};

}  // namespace hither::s3
