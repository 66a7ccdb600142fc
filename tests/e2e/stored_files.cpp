#include "e2e/stored_files.h"

#include <set>
#include <stdexcept>

namespace hither::e2e {
namespace {

/// Each with the negative of its size.
using Found = std::set<std::pair<off_t, std::string>>;

void collect(const Path& folder, const Names& names, Found& found) {
  for (const std::string& name : names) {
    const Path path = folder / name;
    Stat status{};
    if (lstat(path, &status) == 0 && S_ISREG(status.st_mode)) {
      found.emplace(-status.st_size, path.text());
    } else if (S_ISDIR(status.st_mode)) {
      collect(path, list_folder(path.text()).value_or(Names()), found);
    }
  }
}

}  // namespace

std::vector<Path> files_below(const Path& folder) {
  Found found;
  collect(folder, names_in(folder), found);
  std::vector<Path> paths;
  paths.reserve(found.size());
  for (const auto& [size, path] : found) {
    paths.emplace_back(path);
  }
  return paths;
}

void damage_files_over(std::uint64_t size, const Path& folder) {
  bool any = false;
  for (const Path& path : files_below(folder)) {
    const auto its_size = static_cast<std::uint64_t>(stat_of(path).st_size);
    if (its_size <= size) {
      break;
    }
    put(must_open(path, O_WRONLY), its_size / 2, "damage");
    any = true;
  }
  if (!any) {
    throw std::runtime_error("there is nothing to damage in " + folder.text());
  }
}

}  // namespace hither::e2e
