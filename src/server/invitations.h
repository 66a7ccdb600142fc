#pragma once

#include <functional>
#include <string>
#include <string_view>

#include "base/result.h"
#include "net/authority.h"

namespace hither::server {

/// The invitations that a server has given out, a file each, named by the hash of the secret. Does disk
/// I/O. Thread-safe.
class Invitations {
 public:
  explicit Invitations(std::string folder) : folder_(std::move(folder)) {}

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
  [[nodiscard]] std::string path_for(std::string_view secret) const;
  void forget_old(net::WallTime now) const;

  std::string folder_;
};

}  // namespace hither::server
