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

std::deque<std::string> names_in(std::string_view path) {
  std::deque<std::string> names;
  while (!path.empty()) {
    const std::string_view name = path.substr(0, path.find('/'));
    path.remove_prefix(std::min(name.size() + 1, path.size()));
    if (!name.empty() && name != ".") {
      names.emplace_back(name);
    }
  }
  return names;
}

}  // namespace hither::fs
