#include "server/cluster/chart.h"

#include <fmt/core.h>

#include "base/bytes.h"

namespace hither::server::cluster {
namespace {

constexpr const char* kChart = "chart/";
constexpr std::string_view kServers = "chart/server/";
constexpr std::string_view kVolumes = "chart/volume/";
constexpr std::string_view kTenures = "chart/tenure/";
constexpr std::string_view kNames = "chart/name/";
constexpr int kMostTries = 8;

std::string row_of(std::string_view kind, const std::string& name) { return std::string(kind) + name; }

template <typename Record>
Result<void> take(const kv::Registered& row, std::string_view kind, std::map<std::string, Record>& into) {
  if (row.key.starts_with(kind) && !into[row.key.substr(kind.size())].ParseFromString(row.value)) {
    return fail(EIO, fmt::format("the row {} of the cluster's registry is damaged; restore a backup",
                                 printable(row.key)));
  }
  return {};
}

}  // namespace

Result<Chart> Chart::read(kv::Registry& registry) {
  HITHER_ASSIGN(const std::vector<kv::Registered> rows, registry.list(kChart));
  Chart chart;
  for (const kv::Registered& row : rows) {
    chart.revisions_[row.key] = row.revision;
    HITHER_TRY(take(row, kServers, chart.servers_));
    HITHER_TRY(take(row, kVolumes, chart.volumes_));
  }
  return chart;
}

Result<void> Chart::amend(kv::Registry& registry, const std::function<Result<void>(Chart&)>& change) {
  for (int tries = 0; tries < kMostTries; ++tries) {
    HITHER_ASSIGN(Chart chart, read(registry));
    HITHER_TRY(change(chart));
    if (Result<void> written = chart.write(registry); written || !is_contention(written.error())) {
      return written;
    }
  }
  return fail(EAGAIN, "the database does not confirm a change to the cluster; check it, and try again");
}

Result<void> Chart::write(kv::Registry& registry) {
  std::vector<kv::Swap> swaps;
  for (const auto& [row, value] : std::exchange(changes_, {})) {
    swaps.push_back({.key = row, .expected = revisions_[row], .value = value(*this)});
  }
  if (swaps.empty()) {
    return {};
  }
  HITHER_ASSIGN(const kv::Revision revision, registry.swap(swaps));
  for (const kv::Swap& swap : swaps) {
    revisions_[swap.key] = swap.value ? revision : kv::kAbsent;
  }
  return {};
}

const proto::VolumeRecord* Chart::find(const std::string& key) const {
  const auto found = volumes_.find(key);
  return found == volumes_.end() ? nullptr : &found->second;
}

const proto::ServerRecord* Chart::holder_of(const proto::VolumeRecord& volume) const {
  const auto found = servers_.find(volume.server());
  return volume.erased() || found == servers_.end() || found->second.life() != volume.life() ? nullptr
                                                                                             : &found->second;
}

Listings Chart::list() const {
  Listings all;
  all.reserve(volumes_.size());
  for (const auto& [key, volume] : volumes_) {
    const proto::ServerRecord* holder = holder_of(volume);
    all.push_back({.key = key,
                   .retirement = retirement_in(volume.has_retirement(), volume.retirement()),
                   .server = holder != nullptr ? holder->address() : ""});
  }
  return all;
}

std::map<std::string, std::size_t> Chart::loads() const {
  std::map<std::string, std::size_t> loads;
  for (const auto& [id, server] : servers_) {
    loads[id] = 0;
  }
  for (const auto& [key, volume] : volumes_) {
    if (!volume.has_retirement() && holder_of(volume) != nullptr) {
      ++loads[servers_.contains(volume.moving_to()) ? volume.moving_to() : volume.server()];
    }
  }
  return loads;
}

std::string Chart::least_loaded(const std::string& except) const {
  std::map<std::string, std::size_t> others = loads();
  others.erase(except);
  const auto least = std::ranges::min_element(others, {}, [](const auto& one) { return one.second; });
  return least == others.end() ? "" : least->first;
}

proto::ServerRecord& Chart::change_server(const std::string& id) {
  changes_[row_of(kServers, id)] = [id](const Chart& chart) {
    return chart.servers_.at(id).SerializeAsString();
  };
  return servers_[id];
}

proto::VolumeRecord& Chart::change_volume(const std::string& key) {
  changes_[row_of(kVolumes, key)] = [key](const Chart& chart) {
    return chart.volumes_.at(key).SerializeAsString();
  };
  return volumes_[key];
}

void Chart::remove_server(const std::string& id) {
  if (servers_.erase(id) != 0) {
    changes_[row_of(kServers, id)] = [](const Chart&) { return std::nullopt; };
  }
}

void Chart::claim_name(const std::string& name) {
  changes_[row_of(kNames, name)] = [name](const Chart&) { return name; };
}

void Chart::place(const std::string& key) {
  proto::VolumeRecord& volume = change_volume(key);
  std::string to = volume.moving_to();
  if (!servers_.contains(to)) {
    volume.set_pinned(volume.pinned() && to.empty() && servers_.contains(volume.server()));
    to = servers_.contains(volume.server()) ? volume.server() : least_loaded();
  }
  volume.set_server(to);
  volume.set_life(servers_.at(to).life());
  volume.set_term(volume.term() + 1);
  volume.clear_moving_to();
  changes_[row_of(kTenures, key)] = [value = guard_of(key, volume).value](const Chart&) { return value; };
}

kv::Guard guard_of(const std::string& key, const proto::VolumeRecord& volume) {
  return {.key = row_of(kTenures, key),
          .value = fmt::format("{} {:016x} {}", volume.server(), volume.life(), volume.term())};
}

std::optional<Retirement> retirement_in(bool retired, const proto::VolumeRecord::Retirement& record) {
  if (!retired) {
    return std::nullopt;
  }
  return Retirement{.purged = record.purged(),
                    .last = {.bytes = record.bytes(),
                             .inodes = record.inodes(),
                             .snapshots = record.snapshots(),
                             .stored_bytes = record.stored_bytes(),
                             .history_bytes = record.history_bytes()}};
}

proto::VolumeRecord::Retirement to_record(const Retirement& retirement) {
  proto::VolumeRecord::Retirement record;
  record.set_purged(retirement.purged);
  record.set_bytes(retirement.last.bytes);
  record.set_inodes(retirement.last.inodes);
  record.set_snapshots(retirement.last.snapshots);
  record.set_stored_bytes(retirement.last.stored_bytes);
  record.set_history_bytes(retirement.last.history_bytes);
  return record;
}

bool is_contention(const Error& error) {
  return error.code == kv::kSwapLost || error.code == kv::kSwapUnknown;
}

}  // namespace hither::server::cluster
