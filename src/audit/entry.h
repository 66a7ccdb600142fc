#pragma once

#include <chrono>
#include <optional>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

namespace hither::audit {

/// A line of the log, read back.
struct Entry {
  /// Nothing if it is damaged.
  static std::optional<Entry> parse(std::string_view line);

  /// Empty if it is absent.
  [[nodiscard]] std::string_view field(std::string_view key) const;

  std::chrono::system_clock::time_point time;
  std::string event;
  std::vector<std::pair<std::string, std::string>> fields;  ///< With the exact bytes. Numbers are in decimal.
};

/// What an entry must be. Each member that is set narrows it.
struct Filter {
  std::vector<std::string> events;  ///< Any of these events or groups.
  std::string volume;
  std::string client;  ///< Its name, its label, or the start of its id.
  std::string path;    ///< It is about this path, or one below.
  std::optional<std::chrono::system_clock::time_point> since;
  std::optional<std::chrono::system_clock::time_point> until;

  [[nodiscard]] bool admits(const Entry& entry) const;
  [[nodiscard]] bool admits_time(std::chrono::system_clock::time_point time) const;

  /// Many times faster than parsing. False only for a whole line, as Hither writes it, that is not admitted.
  [[nodiscard]] bool may_admit(std::string_view line) const;

  bool operator==(const Filter&) const = default;
};

}  // namespace hither::audit
