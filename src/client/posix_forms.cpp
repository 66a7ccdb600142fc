#include "client/posix_forms.h"

#include <sys/file.h>

#include "base/bytes.h"
#include "fs/limits.h"

namespace hither::client {
namespace {

using Kind = FileLock::Kind;

constexpr std::uint64_t kBlockSize = 4096;

/// Programs size their buffers by it, and each call costs a trip to the client's process.
constexpr blksize_t kPreferredIoSize = 128 * kKiB;

}  // namespace

struct stat to_stat(const Attributes& attributes, const IdMap& users, const IdMap& groups) {
  const bool is_directory = S_ISDIR(attributes.mode);
  const std::uint64_t blocks = is_directory ? 1 : (attributes.allocated + kBlockSize - 1) / kBlockSize;
  struct stat status{};
  status.st_ino = raw(attributes.inode);
  status.st_mode = attributes.mode;
  status.st_nlink = attributes.links;
  status.st_uid = users.to_local(attributes.user);
  status.st_gid = groups.to_local(attributes.group);
  status.st_rdev = attributes.device;
  status.st_size = static_cast<off_t>(is_directory ? kBlockSize : attributes.size);
  status.st_blksize = kPreferredIoSize;
  status.st_blocks = static_cast<blkcnt_t>(blocks * kBlockSize / 512);
  status.st_atim = attributes.accessed;
  status.st_mtim = attributes.modified;
  status.st_ctim = attributes.changed;
  return status;
}

struct statvfs to_statvfs(const Space& space) {
  struct statvfs status{};
  status.f_bsize = status.f_frsize = kBlockSize;
  status.f_bfree = status.f_bavail = space.free_bytes / kBlockSize;
  status.f_blocks = status.f_bfree + (space.used_bytes + kBlockSize - 1) / kBlockSize;
  status.f_ffree = status.f_favail = space.free_inodes.value_or(status.f_bfree);
  status.f_files = status.f_ffree + space.used_inodes;
  status.f_namemax = fs::kMaximumNameLength;
  return status;
}

FileLock to_lock(const struct flock& range, std::uint64_t owner) {
  const auto first = static_cast<std::uint64_t>(range.l_start);
  const Kind if_not_exclusive = range.l_type == F_RDLCK ? Kind::kShared : Kind::kNone;
  return {
      .kind = range.l_type == F_WRLCK ? Kind::kExclusive : if_not_exclusive,
      .owner = owner,
      .first = first,
      .last = range.l_len == 0 ? FileLock::kLastByte : first + static_cast<std::uint64_t>(range.l_len) - 1,
      .process = range.l_pid};
}

FileLock to_whole_file_lock(int operation, std::uint64_t owner) {
  const Kind if_not_exclusive = (operation & LOCK_SH) != 0 ? Kind::kShared : Kind::kNone;
  return {.kind = (operation & LOCK_EX) != 0 ? Kind::kExclusive : if_not_exclusive,
          .owner = owner,
          .whole_file = true};
}

void describe_lock(const FileLock& held, struct flock& range) {
  range.l_type = F_UNLCK;
  if (held.kind != Kind::kNone) {
    range.l_type = held.kind == Kind::kExclusive ? F_WRLCK : F_RDLCK;
    range.l_whence = SEEK_SET;
    range.l_start = static_cast<off_t>(held.first);
    range.l_len = held.last == FileLock::kLastByte ? 0 : static_cast<off_t>(held.last - held.first + 1);
    range.l_pid = held.process;
  }
}

std::string join_attribute_names(std::span<const std::string> names, bool is_privileged) {
  std::string list;
  for (const std::string& name : names) {
    if (is_privileged || !name.starts_with("trusted.")) {
      list.append(name).push_back('\0');
    }
  }
  return list;
}

}  // namespace hither::client
