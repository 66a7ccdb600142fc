#include "fs/acl.h"

#include <endian.h>
#include <linux/posix_acl.h>
#include <sys/stat.h>

#include <array>
#include <cstring>
#include <string>

#include "fs/extended_attributes.h"

namespace hither::fs {
namespace {

// A little-endian version, then entries of a 16-bit tag, 16 bits of rights and a 32-bit id.
constexpr std::string_view kVersion("\2\0\0\0", 4);
constexpr std::size_t kEntrySize = 8;
constexpr std::size_t kRightsOffset = 2;
constexpr std::size_t kIdOffset = 4;
constexpr std::size_t kAbsent = 0;

std::size_t find_rights(std::string_view acl, char tag) {
  for (std::size_t entry = kVersion.size(); entry < acl.size(); entry += kEntrySize) {
    if (acl[entry] == tag) {
      return entry + kRightsOffset;
    }
  }
  return kAbsent;
}

/// Where the three sets of rights that the mode shows are, from others to the owner.
std::array<std::size_t, 3> mode_rights(std::string_view acl) {
  const std::size_t mask = find_rights(acl, ACL_MASK);
  return {find_rights(acl, ACL_OTHER), mask != kAbsent ? mask : find_rights(acl, ACL_GROUP_OBJ),
          find_rights(acl, ACL_USER_OBJ)};
}

std::uint32_t mode_of(std::string_view acl) {
  std::uint32_t mode = 0;
  unsigned shift = 0;
  for (const std::size_t rights : mode_rights(acl)) {
    mode |= (static_cast<unsigned char>(acl[rights]) & 7U) << shift;
    shift += 3;
  }
  return mode;
}

std::string with_mode(std::string acl, std::uint32_t mode) {
  for (const std::size_t rights : mode_rights(acl)) {
    acl[rights] = static_cast<char>(mode & 7U);
    mode >>= 3U;
  }
  return acl;
}

}  // namespace

bool is_valid_acl(std::string_view acl) {
  return acl.starts_with(kVersion) && (acl.size() - kVersion.size()) % kEntrySize == 0 &&
         find_rights(acl, ACL_USER_OBJ) != kAbsent && find_rights(acl, ACL_GROUP_OBJ) != kAbsent &&
         find_rights(acl, ACL_OTHER) != kAbsent;
}

bool acl_allows(std::string_view acl, const AclAsker& asker, unsigned rights) {
  const auto grants = [&](std::size_t at) {
    return (static_cast<unsigned char>(acl[at]) & rights) == rights;
  };
  const std::size_t mask = find_rights(acl, ACL_MASK);
  const bool mask_grants = mask == kAbsent || grants(mask);
  bool in_a_group = false;
  bool a_group_grants = false;
  for (std::size_t entry = kVersion.size(); entry < acl.size(); entry += kEntrySize) {
    std::uint32_t id = 0;
    std::memcpy(&id, &acl[entry + kIdOffset], sizeof id);
    id = le32toh(id);
    if (acl[entry] == ACL_USER && id == asker.user) {
      return mask_grants && grants(entry + kRightsOffset);
    }
    if ((acl[entry] == ACL_GROUP && asker.is_in_group(id)) ||
        (acl[entry] == ACL_GROUP_OBJ && asker.is_in_group(asker.file_group))) {
      in_a_group = true;
      a_group_grants |= grants(entry + kRightsOffset);
    }
  }
  return in_a_group ? mask_grants && a_group_grants : grants(find_rights(acl, ACL_OTHER));
}

void set_access_acl(proto::Inode& inode, std::string_view acl) {
  inode.set_mode((inode.mode() & ~0777U) | mode_of(acl));
  const bool says_more = acl.size() > kVersion.size() + 3 * kEntrySize;
  put_attribute(inode, kAccessAcl, says_more ? std::optional(std::string(acl)) : std::nullopt);
}

void fit_acl_to_mode(proto::Inode& inode) {
  if (const std::string* acl = find_attribute(inode, kAccessAcl)) {
    set_access_acl(inode, with_mode(*acl, inode.mode()));
  }
}

bool inherit_acl(const proto::Inode& directory, proto::Inode& child) {
  const std::string* acl = find_attribute(directory, kDefaultAcl);
  if (acl == nullptr) {
    return false;
  }
  set_access_acl(child, with_mode(*acl, mode_of(*acl) & child.mode()));
  if (S_ISDIR(child.mode())) {
    put_attribute(child, kDefaultAcl, *acl);
  }
  return true;
}

}  // namespace hither::fs
