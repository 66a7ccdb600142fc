#pragma once

#include "server/cluster/member.h"

/// A planned move of a volume. Its start is a mark in the volume's record, and its completion a new term. If
/// the holder dies between them, whoever expels it completes the move. If the other side does, the volume
/// stays.
namespace hither::server::cluster {

/// For an operator. `to` is a server's id or address, or empty for the other one with the fewest volumes.
/// Returns its id. The volume is not moved for balance afterwards.
Result<std::string> start_handoff(kv::Registry& registry, const std::string& key, const std::string& to);

/// Starts one from this server, if it has two volumes more than another. Takes the least busy.
Result<void> start_handoff_for_balance(kv::Registry& registry, const Standing& standing,
                                       const std::function<std::size_t(const std::string&)>& busyness);

/// For the holder of that term, once it has closed the volume.
Result<void> complete_handoff(kv::Registry& registry, const std::string& key, std::uint64_t term);

}  // namespace hither::server::cluster
