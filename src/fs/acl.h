#pragma once

#include <string_view>

#include "proto/records.pb.h"

/// POSIX ACLs, kept as extended attributes in Linux's own encoding, and in step with the mode.
namespace hither::fs {

inline constexpr std::string_view kAccessAcl = "system.posix_acl_access";
inline constexpr std::string_view kDefaultAcl = "system.posix_acl_default";

bool is_valid_acl(std::string_view acl);

/// Sets the mode from a valid ACL, and keeps the ACL only if it says more than the mode can.
void set_access_acl(proto::Inode& inode, std::string_view acl);

/// After the mode has changed.
void fit_acl_to_mode(proto::Inode& inode);

/// Gives a new inode its directory's default ACL. False if there is none, and so the umask applies.
bool inherit_acl(const proto::Inode& directory, proto::Inode& child);

}  // namespace hither::fs
