#pragma once

#include <span>
#include <string>

#include "cli/status_text.h"
#include "hither/volume.h"

/// What --json prints, each as one line. Bytes that are not UTF-8 become U+FFFD.
namespace hither::cli {

struct Diagnosis;
struct TopSample;

/// An object.
std::string status_json(const MountStatus& status);

/// An array of those.
std::string status_json(std::span<const MountStatus> mounts);

/// The status's object, with the rates.
std::string sample_json(const TopSample& sample);

/// Arrays.
std::string diagnoses_json(std::span<const Diagnosis> diagnoses);
std::string volumes_json(const proto::AdminReply& reply);
std::string servers_json(const proto::AdminReply& reply);
std::string clients_json(const proto::AdminReply& reply);
std::string quotas_json(const proto::AdminReply& reply);
std::string snapshots_json(std::span<const sdk::Snapshot> snapshots);
std::string differences_json(std::span<const sdk::Difference> differences);
std::string entries_json(std::span<const sdk::Entry> entries);

/// Arrays, with an object for each volume.
std::string collected_json(const proto::AdminReply& reply);
std::string checked_json(const proto::AdminReply& reply);
std::string copied_json(const proto::AdminReply& reply);

/// Objects.
std::string warmed_json(const proto::WarmReport& warmed);
std::string snapshot_json(const sdk::Snapshot& made);
std::string restored_json(const sdk::Restored& restored);
std::string cloned_json(const sdk::Cloned& cloned);
std::string ready_json(const std::string& cursor);
std::string event_json(const sdk::Event& event);
std::string entry_json(const sdk::Entry& entry);
std::string fetched_json(const std::string& path, std::uint64_t files, std::uint64_t bytes);
std::string published_json(const std::string& path, std::uint64_t files, const sdk::Published& published,
                           bool with_entry);

/// The name of a compression, by its number.
std::string_view compression_name(std::uint32_t number);

}  // namespace hither::cli
