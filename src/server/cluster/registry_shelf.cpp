#include "server/cluster/registry_shelf.h"

#include <array>
#include <utility>

namespace hither::server::cluster {
namespace {

class RegistryShelf final : public Shelf {
 public:
  RegistryShelf(kv::Registry& registry, std::string prefix)
      : registry_(registry), prefix_(std::move(prefix)) {}

  Result<void> add(const std::string& name, const std::string& bytes) override {
    return write(std::array{kv::Swap{.key = row_of(name), .value = bytes}});
  }

  Result<std::vector<Item>> list() override {
    HITHER_ASSIGN(const std::vector<kv::Registered> rows, registry_.list(prefix_));
    std::vector<Item> items;
    items.reserve(rows.size());
    for (const kv::Registered& row : rows) {
      items.push_back({.name = row.key.substr(prefix_.size()), .bytes = row.value});
    }
    return items;
  }

  Result<std::string> get(const std::string& name) override {
    HITHER_ASSIGN(const kv::Registered row, find(name));
    return row.value;
  }

  Result<void> rename(const std::string& name, const std::string& new_name) override {
    HITHER_ASSIGN(const kv::Registered row, find(name));
    const Result<void> written = write(std::array{kv::Swap{.key = row.key, .expected = row.revision},
                                                  kv::Swap{.key = row_of(new_name), .value = row.value}});
    return !written && written.error().code == kv::kSwapLost ? fail(ENOENT) : written;
  }

  Result<void> remove(const std::string& name) override {
    HITHER_ASSIGN(const kv::Registered row, find(name));
    return write(std::array{kv::Swap{.key = row.key, .expected = row.revision}});
  }

 private:
  Result<void> write(std::span<const kv::Swap> swaps) {
    HITHER_TRY(registry_.swap(swaps));
    return {};
  }

  [[nodiscard]] std::string row_of(const std::string& name) const { return prefix_ + name; }

  Result<kv::Registered> find(const std::string& name) {
    HITHER_ASSIGN(const std::optional<kv::Registered> row, registry_.get(row_of(name)));
    return row ? Result<kv::Registered>(*row) : fail(ENOENT);
  }

  kv::Registry& registry_;
  std::string prefix_;
};

}  // namespace

std::shared_ptr<Shelf> make_registry_shelf(kv::Registry& registry, ShelfKind kind) {
  constexpr std::array kPrefixes{"invitation/", "client/", "revoked/"};
  return std::make_shared<RegistryShelf>(registry, kPrefixes.at(std::to_underlying(kind)));
}

}  // namespace hither::server::cluster
