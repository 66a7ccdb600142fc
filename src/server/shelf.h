#pragma once

#include <cstdint>
#include <memory>
#include <string>
#include <vector>

#include "base/result.h"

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

enum class ShelfKind : std::uint8_t { kInvitations, kClients, kRevocations };

/// With a file for each, in a folder under `top`.
std::shared_ptr<Shelf> make_folder_shelf(const std::string& top, ShelfKind kind);

}  // namespace hither::server
