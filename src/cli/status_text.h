#pragma once

#include <span>
#include <string>

#include "base/result.h"
#include "cli/mount_table.h"
#include "proto/mount.pb.h"

/// Reports, in words.
namespace hither::cli {

struct MountStatus {
  MountEntry mount;
  Result<proto::MountReport> report;

  /// Its mount point, or words for one that has none.
  [[nodiscard]] std::string title() const;
};

/// One line: whether the work of this mount is safe.
std::string verdict(const MountStatus& status);

/// A line of a mount's details, whatever bytes `text` holds.
std::string detail_line(std::string_view label, std::string_view text);

/// The lines about the server, any problem, and what is unsent.
std::string link_details(const proto::MountReport& report);

/// The server holds everything written so far.
bool is_all_sent(const proto::MountReport& report);

/// "3 changes (1.5 MiB)".
std::string describe_unsent(const proto::MountReport& report);

/// For a report that is not connected, or has a problem.
std::string describe_trouble(const proto::MountReport& report);

/// What follows the word "history".
std::string describe_history(const proto::SpaceReport& space);

/// Its first line answers "is my work safe?" for all of the mounts.
std::string status_text(std::span<const MountStatus> mounts);

}  // namespace hither::cli
