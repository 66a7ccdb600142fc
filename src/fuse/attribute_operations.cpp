#include <algorithm>
#include <vector>

#include "fs/acl.h"
#include "fuse/opening.h"
#include "fuse/request.h"

namespace hither::fuse {
namespace {

void getattr(fuse_req_t raw, fuse_ino_t inode, fuse_file_info* file) {
  Request request(raw, inode);
  const auto attributes = client::get_attributes(request.core, request, request.inode);
  if (!request.failed(attributes)) {
    const struct stat status = request.to_stat(*attributes);
    fuse_reply_attr(
        raw, &status,
        request.kernel.give_attributes(request.ticket, request, request.node, *attributes, file != nullptr));
  }
}

void setattr(fuse_req_t raw, fuse_ino_t inode, struct stat* wanted, int fields, fuse_file_info* file) {
  Request request(raw, inode);
  const auto has = [fields](int field) { return (fields & field) != 0; };
  constexpr timespec kNow{.tv_nsec = UTIME_NOW};
  client::AttributeChanges changes;
  if (has(FUSE_SET_ATTR_MODE)) {
    changes.mode = wanted->st_mode;
  }
  if (has(FUSE_SET_ATTR_UID)) {
    changes.user = request.context.users.to_stored(wanted->st_uid);
  }
  if (has(FUSE_SET_ATTR_GID)) {
    changes.group = request.context.groups.to_stored(wanted->st_gid);
  }
  if (has(FUSE_SET_ATTR_SIZE)) {
    changes.size = wanted->st_size;
    changes.handle = file == nullptr ? std::nullopt : std::optional(handle_of(file));
  }
  if (has(FUSE_SET_ATTR_ATIME)) {
    changes.accessed = has(FUSE_SET_ATTR_ATIME_NOW) ? kNow : wanted->st_atim;
  }
  if (has(FUSE_SET_ATTR_MTIME)) {
    changes.modified = has(FUSE_SET_ATTR_MTIME_NOW) ? kNow : wanted->st_mtim;
  }
  const auto attributes = client::set_attributes(request.core, request, request.inode, changes);
  if (!request.failed(attributes)) {
    request.kernel.note_attributes_set(request.node, *attributes);
    // No time-out, since older kernels would keep these even if an expiry overtook them.
    const struct stat status = request.to_stat(*attributes);
    fuse_reply_attr(raw, &status, 0);
  }
}

void readlink(fuse_req_t raw, fuse_ino_t inode) {
  Request request(raw, inode);
  const auto target = client::read_link(request.core, request, request.inode);
  if (!request.failed(target)) {
    fuse_reply_readlink(raw, target->c_str());
  }
}

void answer_sized(Request& request, std::string_view bytes, std::size_t room) {
  if (room == 0) {
    fuse_reply_xattr(request.raw, bytes.size());
  } else if (room < bytes.size()) {
    request.answer_error({.code = ERANGE});
  } else {
    fuse_reply_buf(request.raw, bytes.data(), bytes.size());
  }
}

void getxattr(fuse_req_t raw, fuse_ino_t inode, const char* name, std::size_t room) {
  Request request(raw, inode);
  const auto value = client::get_extended_attribute(request.core, request, request.inode, name);
  if (!request.failed(value)) {
    answer_sized(request, *value, room);
  }
}

void listxattr(fuse_req_t raw, fuse_ino_t inode, std::size_t room) {
  Request request(raw, inode);
  const auto names = client::list_extended_attributes(request.core, request, request.inode);
  if (!request.failed(names)) {
    answer_sized(request, client::join_attribute_names(*names, request.caller().uid == 0), room);
  }
}

/// Setting an ACL is a chmod, which takes the setgid bit from a file whose group the caller is not in.
bool must_clear_setgid(Request& request) {
  const auto attributes = client::get_attributes(request.core, request, request.inode);
  if (!attributes || (attributes->mode & S_ISGID) == 0 || request.caller().uid == 0) {
    return false;
  }
  std::vector<gid_t> groups(NGROUPS_MAX);
  const int count = fuse_req_getgroups(request.raw, NGROUPS_MAX, groups.data());
  groups.resize(static_cast<std::size_t>(std::clamp(count, 0, NGROUPS_MAX)));
  groups.push_back(request.caller().gid);
  return std::ranges::count(groups, request.context.groups.to_local(attributes->group)) == 0;
}

void setxattr(fuse_req_t raw, fuse_ino_t inode, const char* name, const char* value, std::size_t size,
              int flags) {
  Request request(raw, inode);
  const bool clear_setgid = name == fs::kAccessAcl && must_clear_setgid(request);
  request.answer(client::set_extended_attribute(request.core, request, request.inode, name,
                                                std::string_view(value, size), flags, clear_setgid));
}

void removexattr(fuse_req_t raw, fuse_ino_t inode, const char* name) {
  Request request(raw, inode);
  request.answer(
      client::set_extended_attribute(request.core, request, request.inode, name, std::nullopt, 0, false));
}

void statfs(fuse_req_t raw, fuse_ino_t inode) {
  Request request(raw, inode);
  request.may_block_kernel = false;
  const struct statvfs status = client::to_statvfs(client::get_space(request.core, request, request.inode));
  fuse_reply_statfs(raw, &status);
}

}  // namespace

void add_attribute_operations(fuse_lowlevel_ops& operations) {
  operations.getattr = getattr;
  operations.setattr = setattr;
  operations.readlink = readlink;
  operations.getxattr = getxattr;
  operations.listxattr = listxattr;
  operations.setxattr = setxattr;
  operations.removexattr = removexattr;
  operations.statfs = statfs;
}

}  // namespace hither::fuse
