#include <sys/xattr.h>
#include <unistd.h>

#include "agent/permissions.h"
#include "agent/walk.h"
#include "fs/acl.h"
#include "fs/limits.h"

namespace hither::agent::verbs {
namespace {

using client::AttributeChanges;

constexpr auto kSameId = ~0U;

Result<AttributeChanges> change_mode(Request& request, const client::Attributes& file, mode_t mode) {
  if (S_ISLNK(file.mode) || !is_owner_or_root(request, file)) {
    return fail(S_ISLNK(file.mode) ? EOPNOTSUPP : EPERM);
  }
  const bool keeps_setgid = is_member_or_root(request, request.context.groups.to_local(file.group));
  return AttributeChanges{.mode = mode & ALLPERMS & ~(keeps_setgid ? 0U : S_ISGID)};
}

Result<AttributeChanges> change_owner(Request& request, const client::Attributes& file, uid_t user,
                                      gid_t group) {
  const Context& context = request.context;
  AttributeChanges changes{.mode = mode_without_setid(file)};
  bool allowed = is_owner_or_root(request, file) || (user == kSameId && group == kSameId && !changes.mode);
  if (user != kSameId) {
    allowed &= request.caller.is_privileged() || user == context.users.to_local(file.user);
    changes.user = context.users.to_stored(user);
  }
  if (group != kSameId) {
    allowed &= is_member_or_root(request, group) || group == context.groups.to_local(file.group);
    changes.group = context.groups.to_stored(group);
  }
  return allowed ? Result<AttributeChanges>(changes) : fail(EPERM);
}

Result<AttributeChanges> change_times(Request& request, const client::Attributes& file,
                                      const std::array<timespec, 2>& times) {
  constexpr long kSecond = 1'000'000'000;
  for (const timespec& time : times) {
    if (time.tv_nsec != UTIME_NOW && time.tv_nsec != UTIME_OMIT &&
        (time.tv_nsec < 0 || time.tv_nsec >= kSecond)) {
      return fail(EINVAL);
    }
  }
  if (!is_owner_or_root(request, file)) {
    const bool only_touches = times[0].tv_nsec == UTIME_NOW && times[1].tv_nsec == UTIME_NOW;
    HITHER_TRY(only_touches ? check_access(request, file, W_OK) : fail(EPERM));
  }
  const auto unless_omitted = [](const timespec& time) {
    return time.tv_nsec == UTIME_OMIT ? std::nullopt : std::optional(time);
  };
  return AttributeChanges{.accessed = unless_omitted(times[0]), .modified = unless_omitted(times[1])};
}

Result<void> change_size(Request& request, const Found& found, off_t size) {
  const bool is_open = request.head.place.start == wire::Start::kOpenDescription;
  if (size < 0 || !S_ISREG(found.file.mode) || (is_open && !found.description->may_write())) {
    return fail(size >= 0 && S_ISDIR(found.file.mode) && !is_open ? EISDIR : EINVAL);
  }
  HITHER_TRY(check_writable(request));
  HITHER_TRY(is_open ? Result<void>() : check_access(request, found.file, W_OK));
  return request.context.files.get(found.file.inode)
      ->truncate(request.core, request,
                 {.mode = request.caller.is_privileged() ? std::nullopt : mode_without_setid(found.file),
                  .size = size,
                  .handle = is_open ? std::optional(found.description->handle) : std::nullopt});
}

Result<AttributeChanges> plan(Request& request, const client::Attributes& file, const wire::Changes& wanted) {
  HITHER_TRY(check_writable(request));
  if (wanted.what == wire::Changes::What::kMode) {
    return change_mode(request, file, wanted.mode);
  }
  return wanted.what == wire::Changes::What::kOwner ? change_owner(request, file, wanted.user, wanted.group)
                                                    : change_times(request, file, wanted.times);
}

/// `right` is R_OK or W_OK.
Result<void> check_attribute(Request& request, const client::Attributes& file, std::string_view name,
                             int right) {
  if (name.empty() || name.size() > fs::kMaximumNameLength) {
    return fail(ERANGE);
  }
  const auto unless = [right](bool allowed) {
    const int refusal = right == W_OK ? EPERM : ENODATA;
    return allowed ? Result<void>() : fail(refusal);
  };
  if (name.starts_with("trusted.") || name.starts_with("security.")) {
    return unless(request.caller.is_privileged() || (right == R_OK && name.starts_with("security.")));
  }
  if (name.starts_with("system.")) {
    return S_ISLNK(file.mode) ? fail(EOPNOTSUPP) : unless(right == R_OK || is_owner_or_root(request, file));
  }
  if (name.starts_with("user.")) {
    const bool is_guarded = right == W_OK && (file.mode & S_ISVTX) != 0 && !is_owner_or_root(request, file);
    HITHER_TRY(unless(S_ISREG(file.mode) || (S_ISDIR(file.mode) && !is_guarded)));
  }
  return check_access(request, file, right);
}

Result<Answer> sized(std::string bytes, std::uint64_t room) {
  if (room != 0 && room < bytes.size()) {
    return fail(ERANGE);
  }
  return Answer{.value = std::ssize(bytes), .data = room == 0 ? std::string() : std::move(bytes)};
}

}  // namespace

Result<Answer> stat(Request& request) {
  HITHER_ASSIGN(Found found, walk_to_file(request));
  if (const auto open = request.context.files.find(found.file.inode); open && open->has_writers()) {
    HITHER_ASSIGN(found.file, open->attributes(request.core, request));
  }
  const struct stat status = client::to_stat(found.file, request.context.users, request.context.groups);
  return Answer{.data = std::string(bytes_of(status))};
}

Result<Answer> access(Request& request) {
  const auto rights = static_cast<int>(request.head.mode);
  if ((rights & ~(R_OK | W_OK | X_OK)) != 0) {
    return fail(EINVAL);
  }
  HITHER_ASSIGN(const Found found, walk_to_file(request));
  HITHER_TRY((rights & W_OK) != 0 ? check_writable(request) : Result<void>());
  return done(check_access(request, found.file, rights, (request.head.flags & AT_EACCESS) == 0));
}

Result<Answer> change(Request& request) {
  HITHER_ASSIGN(const auto wanted, request.given<wire::Changes>());
  HITHER_ASSIGN(const Found found, walk_to_file(request));
  if (wanted.what == wire::Changes::What::kSize) {
    return done(change_size(request, found, wanted.size));
  }
  HITHER_ASSIGN(const AttributeChanges changes, plan(request, found.file, wanted));
  // Taken in later, earlier writes would undo the new times or a new setuid bit.
  if (const auto open = request.context.files.find(found.file.inode)) {
    std::ignore = open->absorb(request.core, request, File::Look::kEvenMapped);
  }
  HITHER_TRY(client::set_attributes(request.core, request, found.file.inode, changes));
  return Answer();
}

Result<Answer> space(Request& request) {
  HITHER_ASSIGN(const Found found, walk_to_file(request));
  struct statvfs status = client::to_statvfs(client::get_space(request.core, request, found.file.inode));
  status.f_flag = ST_NOSUID | ST_NODEV | (request.context.read_only ? ST_RDONLY : 0);
  return Answer{.data = std::string(bytes_of(status))};
}

Result<Answer> get_attribute(Request& request) {
  HITHER_ASSIGN(const Found found, walk_to_file(request));
  HITHER_TRY(check_attribute(request, found.file, request.data, R_OK));
  HITHER_ASSIGN(std::string value,
                client::get_extended_attribute(request.core, request, found.file.inode, request.data));
  return sized(std::move(value), request.head.length);
}

Result<Answer> list_attributes(Request& request) {
  HITHER_ASSIGN(const Found found, walk_to_file(request));
  HITHER_ASSIGN(const auto names, client::list_extended_attributes(request.core, request, found.file.inode));
  return sized(client::join_attribute_names(names, request.caller.is_privileged()), request.head.length);
}

Result<Answer> set_attribute(Request& request) {
  const std::string_view name = request.data.substr(0, request.data.find('\0'));
  const auto value =
      name.size() < request.data.size() ? std::optional(request.data.substr(name.size() + 1)) : std::nullopt;
  const auto flags = static_cast<int>(request.head.flags);
  if ((flags & ~(XATTR_CREATE | XATTR_REPLACE)) != 0) {
    return fail(EINVAL);
  }
  HITHER_ASSIGN(const Found found, walk_to_file(request));
  HITHER_TRY(check_writable(request));
  HITHER_TRY(check_attribute(request, found.file, name, W_OK));
  const bool clear_setgid = name == fs::kAccessAcl &&
                            !is_member_or_root(request, request.context.groups.to_local(found.file.group));
  return done(client::set_extended_attribute(request.core, request, found.file.inode, name, value, flags,
                                             clear_setgid));
}

}  // namespace hither::agent::verbs
