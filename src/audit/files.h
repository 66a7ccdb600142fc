#pragma once

#include <cstdint>
#include <string>
#include <string_view>

#include "base/bytes.h"
#include "base/file.h"

namespace hither::audit {

/// The file being written. Older ones have this name and an ending.
inline constexpr std::string_view kFileName = "audit.jsonl";

inline std::string folder_in(const std::string& data_folder) { return data_folder + "/audit"; }

struct Rotation {
  std::uint64_t file_size = 64 * kMiB;  ///< 0 leaves rotation to another program.
  unsigned old_files = 15;              ///< Of those that Hither has rotated.
};

/// Appends whole lines to the log's files. Not thread-safe.
class Files {
 public:
  Files(std::string folder, Rotation rotation) : folder_(std::move(folder)), rotation_(rotation) {}

  /// Goes on in the file that now has the name, which it makes if need be. After a failure, in the old one.
  Result<void> open();

  /// Removes from `lines` what it has written. After a failure, pass the rest again.
  Result<void> append(std::string& lines);

  void sync();

 private:
  Result<void> write(std::string_view bytes, std::size_t& written);
  Result<void> rotate_if_full();
  void remove_oldest() const;

  [[nodiscard]] std::string path() const { return folder_ + "/" + std::string(kFileName); }

  std::string folder_;
  Rotation rotation_;
  Descriptor file_;
  std::size_t begun_ = 0;   ///< How much of the first line the file has, after a failure.
  bool ends_torn_ = false;  ///< The file ends in a part of a line that will not be finished.
  bool is_synced_ = true;
};

}  // namespace hither::audit
