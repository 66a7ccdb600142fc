#include "simulation/disk.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <sys/stat.h>

#include <filesystem>
#include <map>

#include "base/bytes.h"
#include "base/file.h"
#include "simulation/require.h"

namespace hither::simulation {
namespace {

struct Node;

struct Image {
  std::uint64_t serial = 0;
  std::string bytes;
  std::map<std::string, Node*> entries;
};

struct Node {
  Descriptor hold;  ///< So that its inode number is not used again.
  bool is_folder = false;
  Image synced;
};

Node& node_at(const std::string& path) {
  static std::map<ino_t, Node> nodes;
  struct stat status{};
  require(stat(path.c_str(), &status) == 0, "cannot find " + path);
  Node& node = nodes[status.st_ino];
  if (!node.hold) {
    node.hold = need(open_file(path, O_PATH));
    node.is_folder = S_ISDIR(status.st_mode);
  }
  return node;
}

Image image_of(const Node& node, const std::string& path) {
  static std::uint64_t serial = 0;
  Image image{.serial = ++serial};
  if (node.is_folder) {
    for (const std::string& name : need(list_folder(path))) {
      image.entries[name] = &node_at(fmt::format("{}/{}", path, name));
    }
  } else {
    image.bytes = need(read_file(path));
  }
  return image;
}

void overwrite(const std::string& path, std::string_view bytes) {
  need(write_at(need(open_file(path, O_WRONLY | O_CREAT | O_TRUNC)), 0, bytes));
}

void bring_back(const Node& node, const std::string& path) {
  if (!node.is_folder) {
    overwrite(path, node.synced.bytes);
  } else {
    std::filesystem::create_directory(path);
    for (const auto& [name, child] : node.synced.entries) {
      bring_back(*child, fmt::format("{}/{}", path, name));
    }
  }
  Node& made = node_at(path);
  made.synced = image_of(made, path);
}

/// Any length between the two, and some sectors as they were.
std::string torn(std::string synced, std::string written) {
  constexpr std::size_t kSector = 512;
  if (!one_in(3) && written.size() > synced.size()) {
    written.resize(synced.size() + random_below(written.size() - synced.size() + 1));
  }
  synced.resize(written.size());
  for (std::uint64_t lost = random_below(3); lost > 0 && !written.empty(); --lost) {
    const std::size_t offset = random_below(written.size()) / kSector * kSector;
    written.replace(offset, kSector, synced, offset, kSector);
  }
  return written;
}

}  // namespace

void sync_slowly(int file) {
  const std::string path = fmt::format("/proc/self/fd/{}", file);
  Node& node = node_at(path);
  Image image = image_of(node, path);
  sleep(random_time(std::chrono::milliseconds(20)));
  if (image.serial > node.synced.serial && (node.is_folder || !this_process().skips_file_syncs)) {
    node.synced = std::move(image);
  }
}

void cut_power(const std::string& folder) {
  Node& node = node_at(folder);
  // One toss for each file, since a rename is never half done.
  std::map<const Node*, bool> tosses;
  const auto undone = [&](const Node* child) { return tosses.try_emplace(child, one_in(2)).first->second; };
  const auto has = [](const Image& image, const auto& entry) {
    return image.entries.contains(entry.first) && image.entries.at(entry.first) == entry.second;
  };
  const Image current = image_of(node, folder);
  for (const auto& entry : current.entries) {
    const auto& [name, child] = entry;
    const std::string path = fmt::format("{}/{}", folder, name);
    if (!has(node.synced, entry) && undone(child)) {
      std::filesystem::remove_all(path);
    } else if (child->is_folder) {
      cut_power(path);
    } else if (const Image written = image_of(*child, path); written.bytes != child->synced.bytes) {
      child->synced = {.serial = written.serial, .bytes = torn(child->synced.bytes, written.bytes)};
      overwrite(path, child->synced.bytes);
    }
  }
  for (const auto& entry : node.synced.entries) {
    const std::string path = fmt::format("{}/{}", folder, entry.first);
    if (!has(current, entry) && undone(entry.second) && !std::filesystem::exists(path)) {
      bring_back(*entry.second, path);
    }
  }
  node.synced = tosses.empty() ? current : image_of(node, folder);
}

}  // namespace hither::simulation
