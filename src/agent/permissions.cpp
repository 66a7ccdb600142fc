#include "agent/permissions.h"

#include <unistd.h>

#include <algorithm>

#include "fs/acl.h"

namespace hither::agent {

Result<void> check_access(Request& request, const client::Attributes& file, int rights, bool as_real) {
  const Caller& caller = request.caller;
  const uid_t user = as_real ? caller.identity.real_user : caller.identity.user;
  const gid_t group = as_real ? caller.identity.real_group : caller.identity.group;
  const auto wanted = static_cast<unsigned>(rights);
  const auto verdict = [](bool allowed) { return allowed ? Result<void>() : fail(EACCES); };
  const auto by_bits = [&](unsigned shift) { return verdict((file.mode >> shift & wanted) == wanted); };
  if (user == 0) {
    return verdict((rights & X_OK) == 0 || S_ISDIR(file.mode) || (file.mode & 0111U) != 0);
  }
  if (user == request.context.users.to_local(file.user)) {
    return by_bits(6);
  }
  const fs::AclAsker asker{.user = user,
                           .file_group = request.context.groups.to_local(file.group),
                           .is_in_group = [&](gid_t other) {
                             return other == group || std::ranges::count(caller.groups, other) != 0;
                           }};
  const auto acl = client::get_extended_attribute(request.core, request, file.inode, fs::kAccessAcl);
  if (acl) {
    return verdict(fs::acl_allows(*acl, asker, wanted));
  }
  return acl.error().code == ENODATA ? by_bits(asker.is_in_group(asker.file_group) ? 3 : 0)
                                     : fail(acl.error());
}

Result<void> check_writable(const Request& request) {
  return request.context.read_only ? fail(EROFS) : Result<void>();
}

Result<void> check_may_add(Request& request, const client::Attributes& directory) {
  HITHER_TRY(check_writable(request));
  return directory.links == 0 ? fail(ENOENT) : check_access(request, directory, W_OK | X_OK);
}

Result<void> check_may_remove(Request& request, const client::Attributes& directory,
                              const client::Attributes& victim) {
  HITHER_TRY(check_may_add(request, directory));
  const bool allowed = (directory.mode & S_ISVTX) == 0 || is_owner_or_root(request, directory) ||
                       is_owner_or_root(request, victim);
  return allowed ? Result<void>() : fail(EPERM);
}

bool is_owner_or_root(const Request& request, const client::Attributes& file) {
  return request.caller.is_privileged() ||
         request.caller.identity.user == request.context.users.to_local(file.user);
}

bool is_member_or_root(const Request& request, gid_t group) {
  const Caller& caller = request.caller;
  return caller.is_privileged() || caller.identity.group == group ||
         std::ranges::count(caller.groups, group) != 0;
}

std::optional<std::uint32_t> mode_without_setid(const client::Attributes& file) {
  const std::uint32_t mode = file.mode & ~(S_ISUID | ((file.mode & S_IXGRP) != 0 ? S_ISGID : 0U));
  return mode == file.mode || S_ISDIR(file.mode) ? std::nullopt : std::optional(mode);
}

}  // namespace hither::agent
