#include "server/access/client_desk.h"

#include <fmt/format.h>

#include <algorithm>

#include "base/bytes.h"
#include "proto/cluster.pb.h"
#include "server/tenant.h"

namespace hither::server {
namespace {

using Client = proto::AdminReply::Client;
using ById = std::map<std::string, Client>;

constexpr std::chrono::seconds kPatience{5};
constexpr std::size_t kShortestId = 4;

Result<ById> read_roster(const Roster& roster, const Listings& volumes) {
  ById clients;
  HITHER_ASSIGN(const Roster::Records enrolled, roster.enrolled());
  for (const auto& [id, record] : enrolled) {
    const auto volume = std::ranges::find(volumes, record.volume(), &Listing::key);
    if (volume != volumes.end() && volume->is_purged()) {
      continue;
    }
    Client& client = clients[id];
    client.set_name(record.name());
    client.set_volume(volume != volumes.end() && volume->retirement ? id_of_tenant(record.volume())
                                                                    : name_of_tenant(record.volume()));
    client.set_folder(record.folder());
    client.set_read_only(record.read_only());
    client.set_proxy_group(record.proxy_group());
    client.set_joined_from(record.address());
    client.set_joined_unix_s(record.since_unix_s());
  }
  HITHER_ASSIGN(const Roster::Records revoked, roster.revoked());
  for (const auto& [id, record] : revoked) {
    clients[id].set_revoked_unix_s(std::max<std::int64_t>(record.since_unix_s(), 1));
  }
  return clients;
}

void add_sessions(Site& site, const std::string& key, const Progress& progress, ById& clients) {
  proto::VolumeRequest request;
  request.set_key(key);
  request.set_list_clients(true);
  const Instant deadline = BootClock::now() + kPatience;
  const Result<proto::VolumeReply> reply = site.ask(request, [&](std::string_view activity) {
    return BootClock::now() < deadline ? progress(activity) : between_servers(key);
  });
  if (!reply) {
    for (auto& [id, client] : clients) {
      client.set_unavailable(client.unavailable() || client.volume() == name_of_tenant(key));
    }
    return;
  }
  // One that joined after the backup which this server was restored from is in no roster.
  for (const Client& present : reply->clients()) {
    clients[present.id()].MergeFrom(present);
    clients[present.id()].set_volume(name_of_tenant(key));
  }
}

}  // namespace

Result<Clients> list_clients(Site& site, const Progress& progress) {
  HITHER_ASSIGN(const Listings volumes, site.list());
  HITHER_ASSIGN(ById by_id, read_roster(roster_of(site), volumes));
  for (const Listing& volume : volumes) {
    if (!volume.retirement) {
      add_sessions(site, volume.key, progress, by_id);
    }
  }
  Clients clients;
  for (auto& [id, client] : by_id) {
    clients.emplace_back(std::move(client)).set_id(id);
  }
  std::ranges::sort(clients, {}, [](const Client& one) { return std::pair(one.joined_unix_s(), one.id()); });
  return clients;
}

Result<Client> choose_client(const Clients& clients, const std::string& wanted) {
  Clients found;
  std::ranges::copy_if(clients, std::back_inserter(found), [&](const Client& one) {
    return one.name() == wanted || (wanted.size() >= kShortestId && one.id().starts_with(wanted));
  });
  // A name is often given again to the successor of a client that was revoked.
  if (std::ranges::count(found, 0, &Client::revoked_unix_s) != 0) {
    std::erase_if(found, [](const Client& one) { return one.revoked_unix_s() != 0; });
  }
  if (found.empty()) {
    return fail(ENOENT, fmt::format("no client has the name or id '{}'; see 'hither client list'",
                                    printable(wanted)));
  }
  if (found.size() > 1) {
    return fail(EINVAL, fmt::format("'{}' stands for {} clients; give an id from 'hither client list'",
                                    printable(wanted), found.size()));
  }
  return found.front();
}

Result<void> release_client(Site& site, const Client& client, bool for_good, const Progress& progress) {
  HITHER_ASSIGN(const Listings volumes, site.list());
  proto::VolumeRequest request;
  request.mutable_release()->set_client(client.id());
  request.mutable_release()->set_for_good(for_good);
  for (const Listing& volume : volumes) {
    if (!volume.retirement && name_of_tenant(volume.key) == client.volume()) {
      request.set_key(volume.key);
      HITHER_TRY(site.ask(request, progress));
    }
  }
  return {};
}

}  // namespace hither::server
