#pragma once

#include <string>
#include <string_view>

namespace hither {

/// A new, empty folder under $TMPDIR, removed with all that it holds when this goes.
class TempFolder {
 public:
  TempFolder();
  TempFolder(const TempFolder&) = delete;
  TempFolder& operator=(const TempFolder&) = delete;
  ~TempFolder();

  [[nodiscard]] const std::string& path() const { return path_; }

  /// The path of `name` inside the folder.
  [[nodiscard]] std::string path(std::string_view name) const;

 private:
  std::string path_;
};

}  // namespace hither
