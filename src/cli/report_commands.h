#pragma once

#include <chrono>
#include <cstdint>
#include <optional>
#include <string>

#include "audit/entry.h"
#include "base/result.h"

/// The commands that say how things stand.
namespace hither::cli {

struct StatusCommand {
  std::optional<std::string> path;
  bool json = false;
};

struct TopCommand {
  std::optional<std::string> path;
  std::chrono::milliseconds interval = std::chrono::seconds(1);
  std::optional<std::uint64_t> count;  ///< 0 has no end, as on a terminal by default. Elsewhere that is 1.
  bool json = false;
};

struct DoctorCommand {
  std::string name;  ///< Empty for all that have been joined.
  bool json = false;
};

struct AuditCommand {
  std::string data_folder;
  audit::Filter filter;
  std::optional<std::uint64_t> last;
  bool follow = false;
  bool json = false;

  [[nodiscard]] const char* fault() const {
    return filter.since && filter.until && *filter.since > *filter.until
               ? "--since is later than --until; swap them"
               : nullptr;
  }
};

Result<void> run(const StatusCommand& command);
Result<void> run(const TopCommand& command);
Result<void> run(const DoctorCommand& command);
Result<void> run(const AuditCommand& command);

}  // namespace hither::cli
