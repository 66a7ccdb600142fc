#include "preload/working_folder.h"

#include <fcntl.h>

#include "preload/borrowing.h"
#include "preload/buffers.h"
#include "preload/hook.h"

namespace hither::preload {
namespace {

constinit std::atomic<bool> is_known = false;
constinit std::atomic<Mount*> current = nullptr;
constinit std::array<std::atomic<std::uint64_t>, agent::kMostMounts> inodes{};

std::atomic<std::uint64_t>& inode_in(const Mount& mount) { return inodes[index_of(mount)]; }

[[gnu::noinline]] WorkingFolder find_out() {
  Path path;
  if (kernel(SYS_getcwd, path.room().data(), path.room().size()) != -ENOENT) {
    return {};
  }
  const long size =
      kernel(SYS_readlinkat, AT_FDCWD, "/proc/self/cwd", path.room().data(), path.room().size());
  path.resize(static_cast<std::size_t>(std::max(size, 0L)));
  const std::string_view name = from(path.view(), path.view().rfind('/') + 1);
  for (Mount& mount : mounts()) {
    std::string_view number = from(name, mount.tag().size() + kFolderSuffix.size());
    if (std::uint64_t inode = 0; name.starts_with(mount.tag()) && take_number(number, inode)) {
      return {.mount = &mount, .inode = inode};
    }
  }
  return {};
}

}  // namespace

WorkingFolder working_folder() {
  if (borrows_memory()) {
    return find_out();
  }
  if (!is_known) {
    note_working_folder(find_out());
  }
  Mount* mount = current;
  return {.mount = mount, .inode = mount != nullptr ? inode_in(*mount).load() : 0};
}

void note_working_folder(const WorkingFolder& folder) {
  if (borrows_memory()) {
    return;
  }
  if (folder.mount != nullptr) {
    inode_in(*folder.mount) = folder.inode;
  }
  current = folder.mount;
  is_known = true;
}

void forget_working_folder() { is_known = false; }

}  // namespace hither::preload
