#include "server/exported/file_changes.h"

#include <fcntl.h>
#include <sys/xattr.h>
#include <unistd.h>

#include <array>
#include <cstdio>

#include "fs/acl.h"
#include "fs/limits.h"
#include "fs/time.h"
#include "server/exported/inspection.h"

namespace hither::server {
namespace {

constexpr std::size_t kPiece = 1 * kMiB;
constexpr mode_t kPermissions = 07777;

Result<void> make_name(int directory, const char* name, const proto::Inode& like) {
  // Until it has its owner, it must lend nobody the server's rights.
  const mode_t mode = like.mode() & 01777;
  switch (like.mode() & S_IFMT) {
    case S_IFDIR:
      return check_call(mkdirat(directory, name, mode));
    case S_IFLNK:
      return check_call(symlinkat(like.target().c_str(), directory, name));
    case S_IFREG:
    case S_IFIFO:
    case S_IFSOCK:
      return check_call(mknodat(directory, name, (like.mode() & S_IFMT) | mode, 0));
    default:
      return fail(EPERM, "a device cannot be made in an exported folder");
  }
}

/// A program may write to a read-only file that it has open, such as one that it has just made.
Result<Descriptor> open_as_owner(const Found& file, int flags) {
  Result<Descriptor> opened = file.open(flags);
  const mode_t mode = file.status.st_mode & kPermissions;
  if (!opened && opened.error().code == EACCES && chmod(file.path().c_str(), mode | S_IRUSR | S_IWUSR) == 0) {
    opened = file.open(flags);
    HITHER_TRY(check_call(chmod(file.path().c_str(), mode)));
  }
  return opened;
}

/// Its errors carry no sentence, since they are a program's.
Result<void> put_bytes(const Descriptor& file, std::uint64_t offset, std::string_view bytes) {
  const Result<void> written = write_at(file, offset, bytes);
  return written ? written : fail(written.error().code);
}

Result<void> make_hole(const Descriptor& file, std::uint64_t from, std::uint64_t to) {
  if (from >= to || fallocate(file.get(), FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE,
                              static_cast<off_t>(from), static_cast<off_t>(to - from)) == 0) {
    return {};
  }
  if (errno != EOPNOTSUPP) {
    return fail(errno);
  }
  for (const std::string zeros(kPiece, '\0'); from < to; from += kPiece) {
    HITHER_TRY(put_bytes(file, from, std::string_view(zeros).substr(0, to - from)));
  }
  return {};
}

Result<void> write_extent(const Descriptor& file, const proto::Extent& extent, const Spool::Chunk& chunk) {
  if (!chunk.file) {
    return put_bytes(file, extent.offset(),
                     std::string_view(chunk.bytes).substr(extent.chunk_offset(), extent.length()));
  }
  HITHER_ASSIGN(const std::string bytes, read_extent(extent, chunk, extent.length()));
  return put_bytes(file, extent.offset(), bytes);
}

/// So that a full disk fails an append before a part of it is there.
Result<void> make_room(const Descriptor& file, const struct stat& status, const proto::Write& write) {
  off_t length = 0;
  for (const proto::Extent& extent : write.extents()) {
    length += extent.length();
  }
  const bool is_in_one_block = status.st_size % status.st_blksize + length <= status.st_blksize;
  return is_in_one_block || fallocate(file.get(), FALLOC_FL_KEEP_SIZE, status.st_size, length) == 0 ||
                 errno == EOPNOTSUPP
             ? Result<void>()
             : fail(errno);
}

}  // namespace

Result<std::string> read_extent(const proto::Extent& extent, const Spool::Chunk& chunk, std::size_t most) {
  const std::size_t length = std::min<std::size_t>(extent.length(), most);
  if (!chunk.file) {
    return chunk.bytes.substr(extent.chunk_offset(), length);
  }
  std::string bytes(length, '\0');
  HITHER_TRY(read_at(chunk.file, extent.chunk_offset(), bytes));
  return bytes;
}

Result<Found> make_file(const Folder& folder, const Found& directory, const std::string& name,
                        const proto::Inode& like) {
  HITHER_TRY(make_name(directory.descriptor.get(), name.c_str(), like));
  HITHER_ASSIGN(Found file, folder.find_in(directory, name));
  // Another file may have taken the name already, and must not be given away.
  if (file.type() != (like.mode() & S_IFMT) || (file.type() != S_IFDIR && file.status.st_nlink != 1) ||
      (file.type() == S_IFREG && file.status.st_size != 0)) {
    return fail(EEXIST);
  }
  // What is refused here shows in the file's record.
  if (file.status.st_uid != local_user(like.user()) || file.status.st_gid != local_group(like.group())) {
    std::ignore = fchownat(file.descriptor.get(), "", local_user(like.user()), local_group(like.group()),
                           AT_EMPTY_PATH);
  }
  if (file.type() != S_IFLNK && file.status.st_mode != like.mode()) {
    chmod(file.path().c_str(), like.mode() & kPermissions);
  }
  return file;
}

Result<void> link_file(const Found& file, const Found& directory, const std::string& name) {
  return check_call(
      linkat(AT_FDCWD, file.path().c_str(), directory.descriptor.get(), name.c_str(), AT_SYMLINK_FOLLOW));
}

Result<void> rename_file(const Found& from, const Found& to, const proto::Rename& rename) {
  const auto attempt = [&](unsigned flags) {
    return check_call(renameat2(from.descriptor.get(), rename.name().c_str(), to.descriptor.get(),
                                rename.new_name().c_str(), flags));
  };
  if (rename.exchange()) {
    return attempt(RENAME_EXCHANGE);
  }
  if (rename.victim().inode() != 0) {
    return attempt(0);
  }
  const Result<void> renamed = attempt(RENAME_NOREPLACE);
  const bool lacks_flag = !renamed && renamed.error().code == EINVAL;
  return lacks_flag && !rename.no_replace() ? attempt(0) : renamed;
}

Result<void> set_attributes(const Found& file, const proto::SetAttributes& set) {
  if (set.has_user() || set.has_group()) {
    HITHER_TRY(check_call(fchownat(file.descriptor.get(), "", set.has_user() ? local_user(set.user()) : -1U,
                                   set.has_group() ? local_group(set.group()) : -1U, AT_EMPTY_PATH)));
  }
  if (set.has_mode() && file.type() != S_IFLNK) {
    HITHER_TRY(check_call(chmod(file.path().c_str(), set.mode() & kPermissions)));
  }
  if (!set.has_accessed() && !set.has_modified()) {
    return {};
  }
  constexpr timespec kAsItIs{.tv_nsec = UTIME_OMIT};
  const std::array times{set.has_accessed() ? fs::to_timespec(set.accessed()) : kAsItIs,
                         set.has_modified() ? fs::to_timespec(set.modified()) : kAsItIs};
  return check_call(utimensat(AT_FDCWD, file.path().c_str(), times.data(), 0));
}

Result<void> set_extended_attribute(const Found& file, const proto::SetExtendedAttribute& set) {
  const std::string path = file.path();
  if (!set.has_value()) {
    const bool is_acl = set.name() == fs::kAccessAcl || set.name() == fs::kDefaultAcl;
    return removexattr(path.c_str(), set.name().c_str()) == 0 || (is_acl && errno == ENODATA) ? Result<void>()
                                                                                              : fail(errno);
  }
  HITHER_TRY(
      check_call(setxattr(path.c_str(), set.name().c_str(), set.value().data(), set.value().size(), 0)));
  if (struct stat status{};
      set.clear_setgid() && file.type() != S_IFLNK && stat(path.c_str(), &status) == 0) {
    return check_call(chmod(path.c_str(), status.st_mode & kPermissions & ~mode_t{S_ISGID}));
  }
  return {};
}

Result<void> write_file(const Found& file, const proto::Write& write, const Spool::Chunks& chunks,
                        bool append) {
  HITHER_ASSIGN(const Descriptor opened, open_as_owner(file, O_WRONLY | (append ? O_APPEND : 0)));
  const auto size = static_cast<std::uint64_t>(file.status.st_size);
  HITHER_TRY(make_hole(opened, write.hole().begin(), std::min(write.hole().end(), size)));
  HITHER_TRY(append ? make_room(opened, file.status, write) : Result<void>());
  std::uint64_t end = size;
  for (const proto::Extent& extent : write.extents()) {
    HITHER_TRY(write_extent(opened, extent, *chunks.at(extent.chunk())));
    end = std::max(end, extent.offset() + extent.length());
  }
  if (write.has_size() || write.minimum_size() > end) {
    return check_call(
        ftruncate(opened.get(), static_cast<off_t>(write.has_size() ? write.size() : write.minimum_size())));
  }
  return {};
}

Result<void> copy_content(const Found& from, const Found& to) {
  HITHER_ASSIGN(const Descriptor source, from.open(O_RDONLY));
  HITHER_ASSIGN(const Descriptor target, open_as_owner(to, O_WRONLY));
  std::string bytes(kPiece, '\0');
  for (auto [offset, end] : data_ranges_of(from, static_cast<std::uint64_t>(from.status.st_size))) {
    for (ssize_t length = 1; offset < end && length != 0; offset += static_cast<std::uint64_t>(length)) {
      length = pread(source.get(), bytes.data(), std::min(kPiece, end - offset), static_cast<off_t>(offset));
      HITHER_TRY(check_call(length));
      HITHER_TRY(put_bytes(target, offset, {bytes.data(), static_cast<std::size_t>(length)}));
    }
  }
  return check_call(ftruncate(target.get(), from.status.st_size));
}

}  // namespace hither::server
