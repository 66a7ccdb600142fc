#include "server/exported/folder.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <linux/openat2.h>
#include <sys/syscall.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include <array>
#include <climits>

#include "base/bytes.h"
#include "fs/names.h"

namespace hither::server {
namespace {

Result<Descriptor> open_beneath(const Descriptor& from, const std::string& path) {
  open_how how{.flags = O_PATH | O_NOFOLLOW | O_CLOEXEC, .resolve = RESOLVE_BENEATH | RESOLVE_NO_SYMLINKS};
  Descriptor opened(static_cast<int>(syscall(SYS_openat2, from.get(), path.c_str(), &how, sizeof(how))));
  HITHER_TRY(check_call(opened.get()));
  return opened;
}

/// What tells a file from an earlier one with its number: the handle that NFS would use, or else its birth.
std::string incarnation_of(const Descriptor& file) {
  alignas(file_handle) std::array<char, sizeof(file_handle) + MAX_HANDLE_SZ> space{};
  auto* handle = reinterpret_cast<file_handle*>(space.data());
  handle->handle_bytes = MAX_HANDLE_SZ;
  if (int mount = 0; name_to_handle_at(file.get(), "", handle, &mount, AT_EMPTY_PATH) == 0) {
    return {space.data() + sizeof(file_handle), handle->handle_bytes};
  }
  std::string birth;
  if (struct statx status{}; statx(file.get(), "", AT_EMPTY_PATH, STATX_BTIME, &status) == 0 &&
                             (status.stx_mask & STATX_BTIME) != 0) {
    append_big_endian(birth, static_cast<std::uint64_t>(status.stx_btime.tv_sec));
    append_big_endian(birth, status.stx_btime.tv_nsec);
  }
  return birth;
}

}  // namespace

std::string Found::path() const { return "/proc/self/fd/" + std::to_string(descriptor.get()); }

Result<void> Found::update_status() { return check_call(fstat(descriptor.get(), &status)); }

Result<Descriptor> Found::open(int flags) const {
  if (type() != S_IFREG && type() != S_IFDIR) {
    return fail(EINVAL);
  }
  // A program's lease on the file must not hold the server up. Only an owner may spare the access time.
  flags |= O_CLOEXEC | O_NONBLOCK;
  Descriptor opened(::open(path().c_str(), flags | (status.st_uid == geteuid() ? O_NOATIME : 0)));
  HITHER_TRY(check_call(opened.get()));
  return opened;
}

Result<Folder> Folder::open(const std::string& path) {
  Result<Descriptor> top = open_file(path, O_RDONLY | O_DIRECTORY);
  struct stat status{};
  if (!top || fstat(top->get(), &status) != 0) {
    const Error cause{.code = top ? errno : top.error().code};
    return fail(cause.code,
                fmt::format("cannot export {}: {}; name a folder that you can read", path, cause.describe()));
  }
  Folder folder(*std::move(top), status.st_dev);
  const Result<Found> itself = folder.find({});
  if (!itself || !itself->open(O_RDONLY)) {
    return fail(ENOTSUP, fmt::format("cannot export {}: that needs /proc, and the openat2 call of Linux 5.6 "
                                     "or later; serve it where both are allowed",
                                     path));
  }
  return folder;
}

Result<Found> Folder::find(std::span<const std::string_view> names) const {
  Descriptor reached;
  std::string path = ".";
  for (const std::string_view name : names) {
    HITHER_TRY(fs::check_name(name));
    if (path.size() + 1 + name.size() >= PATH_MAX) {
      HITHER_ASSIGN(reached, open_beneath(reached ? reached : top_, std::exchange(path, ".")));
    }
    path.append("/").append(name);
  }
  HITHER_ASSIGN(Descriptor file, open_beneath(reached ? reached : top_, path));
  return identify(std::move(file));
}

Result<Found> Folder::find_in(const Found& directory, std::string_view name) const {
  HITHER_TRY(fs::check_name(name));
  HITHER_ASSIGN(Descriptor file, open_beneath(directory.descriptor, std::string(name)));
  return identify(std::move(file));
}

Result<Found> Folder::find_again(const Descriptor& file) const {
  Descriptor copy(fcntl(file.get(), F_DUPFD_CLOEXEC, 0));
  HITHER_TRY(check_call(copy.get()));
  return identify(std::move(copy));
}

Result<void> Folder::sync() const { return check_call(syncfs(top_.get())); }

Result<Found> Folder::identify(Descriptor file) const {
  Found found{.descriptor = std::move(file)};
  HITHER_TRY(found.update_status());
  // The folder's own device may have another number after the machine's next start.
  append_big_endian<std::uint64_t>(found.identity, found.status.st_dev == device_ ? 0 : found.status.st_dev);
  append_big_endian<std::uint64_t>(found.identity, found.status.st_ino);
  append_big_endian(found.identity, found.type());
  found.identity += incarnation_of(found.descriptor);
  return found;
}

}  // namespace hither::server
