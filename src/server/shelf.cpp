#include "server/shelf.h"

#include <unistd.h>

#include <array>
#include <cstdio>

#include "base/file.h"

namespace hither::server {
namespace {

class FolderShelf final : public Shelf {
 public:
  explicit FolderShelf(std::string folder) : folder_(std::move(folder)) {}

  Result<void> add(const std::string& name, const std::string& bytes) override {
    HITHER_TRY(make_folders(folder_));
    return replace_file(path_of(name), bytes);
  }

  Result<std::vector<Item>> list() override {
    if (access(folder_.c_str(), F_OK) != 0 && errno == ENOENT) {
      return {};
    }
    HITHER_ASSIGN(const std::vector<std::string> names, list_folder(folder_));
    std::vector<Item> items;
    items.reserve(names.size());
    for (const std::string& name : names) {
      items.push_back({.name = name, .bytes = get(name).value_or("")});
    }
    return items;
  }

  Result<std::string> get(const std::string& name) override { return read_file(path_of(name)); }

  Result<void> rename(const std::string& name, const std::string& new_name) override {
    if (std::rename(path_of(name).c_str(), path_of(new_name).c_str()) != 0) {
      return fail_with_errno("the server cannot mark the invitation as used");
    }
    return sync_folder(folder_);
  }

  Result<void> remove(const std::string& name) override {
    return unlink(path_of(name).c_str()) == 0 ? sync_folder(folder_)
                                              : fail_with_errno("cannot remove " + path_of(name));
  }

 private:
  [[nodiscard]] std::string path_of(const std::string& name) const { return folder_ + "/" + name; }

  std::string folder_;
};

}  // namespace

std::shared_ptr<Shelf> make_folder_shelf(const std::string& top, ShelfKind kind) {
  constexpr std::array kFolders{"/invitations", "/clients", "/revoked"};
  return std::make_shared<FolderShelf>(top + kFolders.at(std::to_underlying(kind)));
}

}  // namespace hither::server
