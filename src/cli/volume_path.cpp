#include "cli/volume_path.h"

#include <fmt/core.h>

#include "base/bytes.h"
#include "net/authority.h"

namespace hither::cli {

Result<VolumePath> VolumePath::parse(std::string_view text) {
  const std::string name(text.substr(0, text.find(':')));
  if (!net::check_name(name)) {
    return fail(EINVAL, fmt::format("'{}' is not a path in a volume; write one like NAME:/folder/file",
                                    printable(text)));
  }
  const std::string path(text.substr(std::min(name.size() + 1, text.size())));
  return VolumePath{.name = name, .path = path.starts_with('/') ? path : "/" + path};
}

bool VolumePath::resembles(std::string_view text) { return text.contains(':') && parse(text); }

std::string last_name_in(std::string_view path) {
  path = path.substr(0, path.find_last_not_of('/') + 1);
  const std::string_view name = path.substr(path.rfind('/') + 1);
  return std::string(name == "." || name == ".." ? "" : name);
}

}  // namespace hither::cli
