#pragma once

#include <functional>
#include <memory>
#include <string>
#include <string_view>
#include <vector>

#include "base/result.h"
#include "net/authority.h"

namespace hither::server {

/// Small records by name. Every change is durable on return. Thread-safe.
class Shelf {
 public:
  struct Item {
    std::string name;
    std::string bytes;
  };

  virtual ~Shelf() = default;

  virtual Result<void> add(const std::string& name, const std::string& bytes) = 0;
  virtual Result<std::vector<Item>> list() = 0;

  /// These are ENOENT if there is none of that name, as for all but one of those who race to rename it.
  virtual Result<std::string> get(const std::string& name) = 0;
  virtual Result<void> rename(const std::string& name, const std::string& new_name) = 0;
  virtual Result<void> remove(const std::string& name) = 0;
};

/// With a file for each.
std::shared_ptr<Shelf> make_folder_shelf(std::string folder);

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
