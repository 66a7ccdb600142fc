#pragma once

#include <functional>
#include <memory>
#include <string>
#include <string_view>
#include <vector>

#include "base/result.h"
#include "net/authority.h"
#include "server/shelf.h"

namespace hither::server {

/// The invitations that have been given out, a record each, named by the hash of the secret. Does I/O.
/// Thread-safe.
class Invitations {
 public:
  explicit Invitations(std::shared_ptr<Shelf> shelf) : shelf_(std::move(shelf)) {}

  /// Returns the secret, once the record is durable.
  [[nodiscard]] Result<std::string> issue(const net::Rights& rights, net::WallTime now,
                                          std::chrono::seconds lifetime) const;

  /// Succeeds at most once for each secret, whatever races or crashes. With `only_volume`, an invitation to
  /// another volume is EEXIST and stays unused. So does one that `check_volume` refuses. The other
  /// refusals are EACCES.
  [[nodiscard]] Result<net::Rights> redeem(
      std::string_view secret, std::string_view only_volume, net::WallTime now,
      const std::function<Result<void>(const std::string&)>& check_volume) const;

 private:
  [[nodiscard]] Failure refuse_absent(const std::string& name) const;
  void forget_old(net::WallTime now) const;

  std::shared_ptr<Shelf> shelf_;
};

}  // namespace hither::server
