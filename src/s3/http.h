#pragma once

#include <chrono>
#include <cstdint>
#include <map>
#include <memory>
#include <mutex>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "base/bytes.h"
#include "base/result.h"
#include "s3/patience.h"
#include "s3/text.h"

namespace hither::s3 {

/// By name, in lower case.
using Headers = std::map<std::string, std::string>;

struct Range {
  std::uint64_t offset = 0;
  std::size_t length = 0;  ///< Not 0.
};

struct Request {
  std::string method = "GET";
  std::string url;
  Headers headers;
  std::span<const std::string_view> body;  ///< Of a PUT.
  std::optional<Range> range;

  /// A successful reply with a longer body is an error. A range is its own limit.
  std::size_t most_bytes = 16 * kMiB;
  bool never_by_proxy = false;
};

struct Response {
  int status = 0;
  Headers headers;

  /// If the whole object came in answer to a range, only what lay in the range. Of a refusal, only the start.
  std::string body;

  [[nodiscard]] bool succeeded() const { return status / 100 == 2; }

  /// Empty if there is none.
  [[nodiscard]] std::string header(const std::string& name) const;

  /// By the other side's clock.
  [[nodiscard]] std::optional<Time> date() const;
};

[[nodiscard]] std::uint64_t total_size(std::span<const std::string_view> parts);

/// HTTP/1.1 over a pool of kept-alive connections. Follows no redirect. Honours the usual proxy variables,
/// but never for loopback. Thread-safe.
class Http {
 public:
  /// With no `ca_bundle`, it trusts the system's certificates.
  explicit Http(std::string ca_bundle = "");
  ~Http();

  /// One attempt, which ends when nothing has moved for `stall_time`. A reply is whole or an error, whose
  /// message is a clause with no URL in it. EINVAL: the request is malformed. EPROTO: the certificate is not
  /// trusted. `cancel` may be null.
  Result<Response> send(const Request& request, std::chrono::milliseconds stall_time,
                        const CancelFlag* cancel);

 private:
  class Connection;

  std::unique_ptr<Connection> take();
  void give_back(std::unique_ptr<Connection> connection);

  const std::string ca_bundle_;
  std::mutex mutex_;
  std::vector<std::unique_ptr<Connection>> idle_;
};

}  // namespace hither::s3
