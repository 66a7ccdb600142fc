#include <fmt/core.h>
#include <linux/fs.h>
#include <unistd.h>

#include "agent/permissions.h"
#include "agent/walk.h"

namespace hither::agent::verbs {
namespace {

/// Those that F_GETFL shows.
constexpr int kLastingFlags = O_ACCMODE | O_APPEND | O_NONBLOCK | O_SYNC | O_DIRECT | O_DIRECTORY |
                              O_NOFOLLOW | O_NOATIME | O_PATH | O_ASYNC;

Result<void> check_new_name(Request& request, const Found& found, bool is_directory) {
  if (found.exists()) {
    return fail(EEXIST);
  }
  return found.ends_with_slash && !is_directory ? fail(ENOENT) : check_may_add(request, found.directory);
}

client::NewInode new_inode(const Request& request, const Found& found, mode_t mode) {
  const Context& context = request.context;
  const bool takes_foreign_group =
      (found.directory.mode & S_ISGID) != 0 &&
      !is_member_or_root(request, context.groups.to_local(found.directory.group));
  return {
      .mode = takes_foreign_group && !S_ISDIR(mode) && (mode & S_IXGRP) != 0 ? mode & ~mode_t{S_ISGID} : mode,
      .umask = request.head.umask,
      .user = context.users.to_stored(request.caller.identity.user),
      .group = context.groups.to_stored(request.caller.identity.group)};
}

Result<DescriptionRef> open_new(Request& request, const Found& found, int flags) {
  if ((flags & O_CREAT) == 0) {
    return fail(ENOENT);
  }
  HITHER_TRY(check_may_add(request, found.directory));
  client::HandleId handle{};
  const auto made =
      client::create(request.core, request, found.directory.inode, found.name,
                     new_inode(request, found, S_IFREG | (request.head.mode & ALLPERMS)), &handle);
  if (!made) {
    // Another has just made it. This has the request start again, and open that file.
    return made.error().code == EEXIST && (flags & O_EXCL) == 0 ? fail(ESTALE) : fail(made.error());
  }
  return request.context.descriptions.make(*made, flags & kLastingFlags, handle);
}

Result<void> check_may_open(Request& request, const client::Attributes& file, int flags) {
  const bool writes = (flags & O_ACCMODE) != O_RDONLY || (flags & O_TRUNC) != 0;
  if (S_ISLNK(file.mode)) {
    return fail(ELOOP);
  }
  if (S_ISDIR(file.mode) && (writes || (flags & O_CREAT) != 0)) {
    return fail(EISDIR);
  }
  if (S_ISCHR(file.mode) || S_ISBLK(file.mode)) {
    return fail(EACCES);
  }
  HITHER_TRY(writes && S_ISREG(file.mode) ? check_writable(request) : Result<void>());
  HITHER_TRY(check_access(request, file, ((flags & O_ACCMODE) != O_WRONLY ? R_OK : 0) | (writes ? W_OK : 0)));
  if ((flags & O_NOATIME) != 0 && !is_owner_or_root(request, file)) {
    return fail(EPERM);
  }
  return S_ISSOCK(file.mode) ? fail(ENXIO) : Result<void>();
}

Result<DescriptionRef> open_old(Request& request, const client::Attributes& file, int flags) {
  Descriptions& descriptions = request.context.descriptions;
  if ((flags & (O_CREAT | O_EXCL)) == (O_CREAT | O_EXCL)) {
    return fail(EEXIST);
  }
  if ((flags & O_DIRECTORY) != 0 && !S_ISDIR(file.mode)) {
    return fail(ENOTDIR);
  }
  HITHER_TRY((flags & O_PATH) != 0 ? Result<void>() : check_may_open(request, file, flags));
  if ((flags & O_PATH) != 0 || S_ISDIR(file.mode)) {
    return descriptions.make(file, flags & kLastingFlags, std::nullopt);
  }
  if (S_ISFIFO(file.mode)) {
    HITHER_ASSIGN(const std::string local, request.context.stage.node(file.inode, S_IFIFO));
    return fail(wire::kElsewhere, local);
  }
  HITHER_ASSIGN(const client::HandleId handle,
                client::open(request.core, request, file.inode, (flags & O_ACCMODE) != O_RDONLY));
  DescriptionRef description = descriptions.make(file, flags & kLastingFlags, handle);
  if ((flags & O_TRUNC) != 0) {
    HITHER_TRY(description->file->truncate(
        request.core, request,
        {.mode = request.caller.is_privileged() ? std::nullopt : mode_without_setid(file), .size = 0}));
  }
  return description;
}

/// A file's content is to commit before a later change of its names. A failure is for its writer to hear of.
void absorb_before_naming(Request& request, const client::Attributes& file) {
  if (S_ISDIR(file.mode)) {
    std::ignore = request.context.files.absorb(request.core, request, File::Look::kIfWritten);
  } else if (const auto open = request.context.files.find(file.inode)) {
    std::ignore = open->absorb(request.core, request, File::Look::kIfWritten);
  }
}

Result<void> check_may_rename(Request& request, const Found& from, const Found& to) {
  const bool exchanges = (request.head.flags & RENAME_EXCHANGE) != 0;
  const bool keeps_target = (request.head.flags & RENAME_NOREPLACE) != 0;
  if (!from.has_own_name() || !to.has_own_name()) {
    return fail(from.has_own_name() && keeps_target ? EEXIST : EBUSY);
  }
  HITHER_TRY(check_writable(request));
  if (!from.exists() || (exchanges && !to.exists())) {
    return fail(ENOENT);
  }
  if (keeps_target && to.exists()) {
    return fail(EEXIST);
  }
  if ((from.ends_with_slash && !S_ISDIR(from.file.mode)) ||
      (to.ends_with_slash && !S_ISDIR((exchanges ? to : from).file.mode))) {
    return fail(ENOTDIR);
  }
  if (from.file.inode == to.file.inode) {
    return {};
  }
  HITHER_TRY(check_may_remove(request, from.directory, from.file));
  HITHER_TRY(to.exists() ? check_may_remove(request, to.directory, to.file)
                         : check_may_add(request, to.directory));
  // A directory that changes parents has its ".." rewritten.
  for (const Found* moved : {&from, exchanges ? &to : &from}) {
    if (S_ISDIR(moved->file.mode) && from.directory.inode != to.directory.inode) {
      HITHER_TRY(check_access(request, moved->file, W_OK));
    }
  }
  return {};
}

Result<std::string> path_by_name(Request& request, const Found& found) {
  if (!found.has_own_name()) {
    return find_path(request, found.file.inode);
  }
  HITHER_ASSIGN(const std::string folder, find_path(request, found.directory.inode));
  return folder + "/" + found.name;
}

}  // namespace

Result<Answer> probe(Request& request) {
  HITHER_TRY(walk(request));
  return Answer();
}

Result<Answer> open(Request& request) {
  auto flags = static_cast<int>(request.head.flags);
  flags &= (flags & O_PATH) != 0 ? O_PATH | O_DIRECTORY | O_NOFOLLOW : ~0;
  HITHER_ASSIGN(const Found found, walk(request));
  if ((flags & O_TMPFILE) == O_TMPFILE) {
    return fail(found.exists() ? EOPNOTSUPP : ENOENT);
  }
  if ((flags & O_CREAT) != 0 && (found.ends_with_slash || (flags & O_DIRECTORY) != 0)) {
    return fail((flags & O_DIRECTORY) != 0 ? EINVAL : EISDIR);
  }
  HITHER_ASSIGN(const DescriptionRef description,
                found.exists() ? open_old(request, found.file, flags) : open_new(request, found, flags));
  description->clears_setid = !request.caller.is_privileged();
  bool exposed = description->file && (request.head.flags & wire::kOpenExposed) != 0;
  if (description->file && !exposed && !description->may_write() && !description->file->has_writers()) {
    HITHER_ASSIGN(exposed, description->file->check_shadow(description->access(request.core, request)));
  }
  HITHER_ASSIGN(Descriptor first, request.context.descriptions.add(request, description, exposed));
  return Answer{.value = static_cast<std::int64_t>(description->number),
                .kind = description->kind(!exposed),
                .attached = std::move(first)};
}

Result<Answer> make(Request& request) {
  const mode_t mode = request.head.mode;
  HITHER_ASSIGN(const Found found, walk(request));
  HITHER_TRY(check_new_name(request, found, S_ISDIR(mode)));
  if ((S_ISCHR(mode) || S_ISBLK(mode)) && !request.caller.is_privileged()) {
    return fail(EPERM);
  }
  client::NewInode made = new_inode(request, found, mode);
  made.device = S_ISCHR(mode) || S_ISBLK(mode) ? static_cast<std::uint64_t>(request.head.offset) : 0;
  made.target = request.data;
  HITHER_TRY(client::create(request.core, request, found.directory.inode, found.name, made));
  return Answer();
}

Result<Answer> find_socket(Request& request) {
  HITHER_ASSIGN(Found found, walk(request));
  if (request.head.flags != 0) {
    const auto made = check_new_name(request, found, false);
    HITHER_TRY(!made && made.error().code == EEXIST ? fail(EADDRINUSE) : made);
    HITHER_ASSIGN(found.file, client::create(request.core, request, found.directory.inode, found.name,
                                             new_inode(request, found, S_IFSOCK | ACCESSPERMS)));
  } else {
    HITHER_TRY(found.exists() ? check_access(request, found.file, W_OK) : fail(ENOENT));
  }
  HITHER_ASSIGN(std::string local, request.context.stage.node_path(found.file.inode));
  return S_ISSOCK(found.file.mode) ? Result<Answer>(Answer{.data = std::move(local)}) : fail(ECONNREFUSED);
}

Result<Answer> link(Request& request) {
  HITHER_ASSIGN(const Found from, walk_to_file(request));
  HITHER_ASSIGN(const Found to, walk_other(request));
  HITHER_TRY(check_new_name(request, to, false));
  if (S_ISDIR(from.file.mode)) {
    return fail(EPERM);
  }
  absorb_before_naming(request, from.file);
  HITHER_TRY(client::link(request.core, request, from.file.inode, to.directory.inode, to.name));
  return Answer();
}

Result<Answer> remove(Request& request) {
  const bool as_directory = (request.head.flags & AT_REMOVEDIR) != 0;
  HITHER_ASSIGN(const Found found, walk(request));
  if (!found.has_own_name()) {
    const int if_named = found.name.size() == 1 ? EINVAL : ENOTEMPTY;
    const int if_directory = found.name.empty() ? EBUSY : if_named;
    return fail(as_directory ? if_directory : EISDIR);
  }
  HITHER_TRY(check_writable(request));
  if (!found.exists()) {
    return fail(ENOENT);
  }
  if (found.ends_with_slash && !S_ISDIR(found.file.mode)) {
    return fail(ENOTDIR);
  }
  HITHER_TRY(check_may_remove(request, found.directory, found.file));
  HITHER_TRY(client::remove(request.core, request, found.directory.inode, found.name, as_directory));
  request.context.descriptions.forget_if_unused(found.file.inode);
  return Answer();
}

Result<Answer> rename(Request& request) {
  const unsigned flags = request.head.flags;
  if (flags != 0 && flags != RENAME_NOREPLACE && flags != RENAME_EXCHANGE) {
    return fail(EINVAL);
  }
  HITHER_ASSIGN(const Found from, walk(request));
  HITHER_ASSIGN(const Found to, walk_other(request));
  HITHER_TRY(check_may_rename(request, from, to));
  if (from.file.inode == to.file.inode) {
    return Answer();
  }
  absorb_before_naming(request, from.file);
  if (flags == RENAME_EXCHANGE) {
    absorb_before_naming(request, to.file);
  }
  HITHER_TRY(client::rename(request.core, request, from.directory.inode, from.name, to.directory.inode,
                            to.name, flags));
  if (to.exists() && flags == 0) {
    request.context.descriptions.forget_if_unused(to.file.inode);
  }
  return Answer();
}

Result<Answer> read_link(Request& request) {
  HITHER_ASSIGN(const Found found, walk_to_file(request));
  HITHER_ASSIGN(const std::string target, client::read_link(request.core, request, found.file.inode));
  return Answer{.data = target.substr(0, request.head.length)};
}

Result<Answer> path_of(Request& request) {
  HITHER_ASSIGN(const Found found, walk_to_file(request));
  HITHER_ASSIGN(std::string path, path_by_name(request, found));
  return path.size() > request.head.length ? fail(ERANGE) : Result<Answer>(Answer{.data = std::move(path)});
}

Result<Answer> enter(Request& request) {
  HITHER_ASSIGN(const Found found, walk_to_file(request));
  if (!S_ISDIR(found.file.mode)) {
    return fail(ENOTDIR);
  }
  HITHER_TRY(check_access(request, found.file, X_OK));
  HITHER_ASSIGN(Descriptor directory, request.context.stand_ins.make_directory(
                                          fmt::format("{}{}", request.data, raw(found.file.inode))));
  return Answer{.value = static_cast<std::int64_t>(raw(found.file.inode)), .attached = std::move(directory)};
}

Result<Answer> stage(Request& request) {
  HITHER_ASSIGN(const Found found, walk(request));
  if (!found.exists()) {
    HITHER_ASSIGN(const std::string gone, path_by_name(request, found));
    request.context.stage.drop(fmt::format("/{}{}", request.data, gone));
    return fail(ENOENT);
  }
  if (!S_ISREG(found.file.mode)) {
    return fail(EACCES);
  }
  const bool is_library = request.head.flags != 0;
  HITHER_TRY(check_access(request, found.file, is_library ? R_OK : X_OK));
  request.head.place.follow = is_library ? wire::Follow::kNo : wire::Follow::kYes;
  HITHER_ASSIGN(const Found named, walk_to_file(request));
  HITHER_ASSIGN(const std::string path, path_by_name(request, named));
  HITHER_ASSIGN(const client::HandleId handle, client::open(request.core, request, found.file.inode, false));
  const DescriptionRef opened = request.context.descriptions.make(found.file, O_RDONLY, handle);
  HITHER_ASSIGN(std::string copy,
                request.context.stage.copy(opened->access(request.core, request), *opened->file,
                                           fmt::format("/{}{}", request.data, path)));
  return copy.size() > request.head.length ? fail(ENAMETOOLONG)
                                           : Result<Answer>(Answer{.data = std::move(copy)});
}

}  // namespace hither::agent::verbs
