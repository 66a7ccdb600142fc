#pragma once

#include <string>
#include <string_view>

#include "base/result.h"

namespace hither::cli {

/// NAME:/path. On a client the name is the one given to `hither join`, and on a server the volume's own.
struct VolumePath {
  std::string name;
  std::string path;  ///< Starts with a slash.

  /// The first slash may be left out, and NAME alone is the root.
  static Result<VolumePath> parse(std::string_view text);

  /// Whether the text starts with a name and a colon.
  static bool resembles(std::string_view text);

  [[nodiscard]] std::string text() const { return name + ":" + path; }
};

/// The last name in a path. Empty if there is none, or if it is "." or "..".
std::string last_name_in(std::string_view path);

}  // namespace hither::cli
