#pragma once

#include <memory>

#include "base/result.h"
#include "metrics/page.h"
#include "proxy/options.h"

/// A cache of chunks near the clients. See docs/protocol/proxies.md.
namespace hither::proxy {

/// Stored bytes, since the start.
struct Traffic {
  std::uint64_t served = 0;    ///< To clients.
  std::uint64_t fetched = 0;   ///< From the origin.
  std::uint64_t uploaded = 0;  ///< Passed on to the origin, and stored there.

  bool operator==(const Traffic&) const = default;
};

/// Serves until it is destroyed. Thread-safe.
class Proxy {
 public:
  /// Redeems the invitations that are new, and returns once it has tried to offer itself to each volume. It
  /// fails if all of them turn it away, and keeps trying those that are out of reach. EWOULDBLOCK if another
  /// proxy has the folder.
  static Result<std::unique_ptr<Proxy>> start(const Options& options);

  virtual ~Proxy() = default;

  /// With the port that was bound.
  [[nodiscard]] virtual const net::Address& address() const = 0;

  [[nodiscard]] virtual Traffic traffic() const = 0;

  virtual void write_metrics(metrics::Page& page) = 0;

  /// Fails while it serves none of its volumes.
  virtual Result<void> health() = 0;
};

}  // namespace hither::proxy
