#include "fs/names.h"

#include "chunk/digest.h"
#include "fs/limits.h"

namespace hither::fs {

Cookie cookie_of(std::string_view name) {
  return kFirstCookie + (read_big_endian<std::uint64_t>(chunk::Digest::of(name).view()) >> 2U);
}

Result<void> check_name(std::string_view name) {
  if (name.size() > kMaximumNameLength) {
    return fail(ENAMETOOLONG);
  }
  if (name.empty() || name == "." || name == ".." || name.contains('/') || name.contains('\0')) {
    return fail(EINVAL);
  }
  return {};
}

}  // namespace hither::fs
