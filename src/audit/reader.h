#pragma once

#include <cstdint>
#include <functional>
#include <map>
#include <optional>
#include <string>
#include <vector>

#include "base/file.h"

namespace hither::audit {

/// Reads a log that is being written and rotated. It knows a file by its first line, so each line comes once
/// whether files are renamed, or copied and truncated. Not thread-safe.
class Reader {
 public:
  /// Gets a line without its end. An error stops the reading.
  using Visit = std::function<Result<void>(std::string_view line)>;

  explicit Reader(std::string folder) : folder_(std::move(folder)) {}

  /// Visits the whole lines that no earlier call has, the oldest first.
  Result<void> read(const Visit& visit);

  /// How many files the last call left out, because another program has compressed them.
  [[nodiscard]] std::size_t compressed_files() const { return compressed_files_; }

 private:
  struct Part {
    Descriptor file;
    std::string start;
    bool is_current = false;
  };

  Result<std::vector<Part>> open_parts();
  Result<std::vector<Part>> open_named(const std::vector<std::string>& names);
  Result<void> read_part(const Part& part, const Visit& visit);

  std::string folder_;
  std::map<std::string, std::uint64_t> offsets_;  ///< By Part::start.
  std::optional<Part> latest_;  ///< Stays open, in case it is removed before its end is read.
  std::size_t compressed_files_ = 0;
};

}  // namespace hither::audit
