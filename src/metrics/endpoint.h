#pragma once

#include <functional>
#include <memory>

#include "base/result.h"
#include "metrics/page.h"
#include "net/address.h"

namespace hither::metrics {

/// Both run on the endpoint's thread, and should not wait for a disk or the network.
struct Source {
  std::function<void(Page&)> collect;
  std::function<Result<void>()> health;  ///< An error's sentence is shown to whoever asks.
};

/// Answers GET /metrics and GET /healthz over plain HTTP, on one thread of its own.
class Endpoint {
 public:
  /// Logs the address. Not before a fork.
  static Result<std::unique_ptr<Endpoint>> start(const net::Address& address, Source source);

  /// The source is no longer in use on return.
  virtual ~Endpoint() = default;

  /// With the port that was bound.
  [[nodiscard]] virtual net::Address address() const = 0;
};

}  // namespace hither::metrics
