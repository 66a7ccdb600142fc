#pragma once

#include <span>
#include <string>

#include "cli/status_text.h"

/// What --json prints, each as one line. Bytes that are not UTF-8 become U+FFFD.
namespace hither::cli {

/// An object.
std::string status_json(const MountStatus& status);

/// An array of those.
std::string status_json(std::span<const MountStatus> mounts);

/// An array.
std::string volumes_json(const proto::AdminReply& reply);

/// Arrays, with an object for each volume.
std::string collected_json(const proto::AdminReply& reply);
std::string checked_json(const proto::AdminReply& reply);
std::string copied_json(const proto::AdminReply& reply);

/// An object.
std::string warmed_json(const proto::WarmReport& warmed);

/// The name of a compression, by its number.
std::string_view compression_name(std::uint32_t number);

}  // namespace hither::cli
