#pragma once

#include <functional>
#include <string_view>

#include "proto/records.pb.h"

/// POSIX ACLs, kept as extended attributes in Linux's own encoding, and in step with the mode.
namespace hither::fs {

inline constexpr std::string_view kAccessAcl = "system.posix_acl_access";
inline constexpr std::string_view kDefaultAcl = "system.posix_acl_default";

bool is_valid_acl(std::string_view acl);

struct AclAsker {
  std::uint32_t user = 0;
  std::uint32_t file_group = 0;
  std::function<bool(std::uint32_t)> is_in_group;
};

/// Whether a valid ACL gives all of these rights (4, 2 and 1) to someone who does not own the file.
bool acl_allows(std::string_view acl, const AclAsker& asker, unsigned rights);

/// Sets the mode from a valid ACL, and keeps the ACL only if it says more than the mode can.
void set_access_acl(proto::Inode& inode, std::string_view acl);

/// After the mode has changed.
void fit_acl_to_mode(proto::Inode& inode);

/// Gives a new inode its directory's default ACL. False if there is none, and so the umask applies.
bool inherit_acl(const proto::Inode& directory, proto::Inode& child);

}  // namespace hither::fs
