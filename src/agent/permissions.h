#pragma once

#include "agent/request.h"

/// The checks that the kernel makes for a mount. Root stands for every capability.
namespace hither::agent {

/// `rights` are R_OK, W_OK and X_OK. With `as_real`, by the caller's real ids.
Result<void> check_access(Request& request, const client::Attributes& file, int rights, bool as_real = false);

/// EROFS if the volume is shown read-only.
Result<void> check_writable(const Request& request);

Result<void> check_may_add(Request& request, const client::Attributes& directory);
Result<void> check_may_remove(Request& request, const client::Attributes& directory,
                              const client::Attributes& victim);

bool is_owner_or_root(const Request& request, const client::Attributes& file);

/// Whether the caller may give a file this group, or leave its setgid bit on.
bool is_member_or_root(const Request& request, gid_t group);

/// The mode once a change of content or owner has taken the file's privileges, if it has any.
std::optional<std::uint32_t> mode_without_setid(const client::Attributes& file);

}  // namespace hither::agent
