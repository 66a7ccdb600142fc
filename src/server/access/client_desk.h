#pragma once

#include "proto/control.pb.h"
#include "server/site.h"

/// The operator's work on clients, over all the volumes and servers of a site.
namespace hither::server {

using Clients = std::vector<proto::AdminReply::Client>;

/// In the order of their joining. A volume that does not answer in some seconds leaves its clients
/// unavailable.
Result<Clients> list_clients(Site& site, const Progress& progress);

/// By its name, its id, or the start of that.
Result<proto::AdminReply::Client> choose_client(const Clients& clients, const std::string& wanted);

/// As Volume::release(), wherever it has a session.
Result<void> release_client(Site& site, const proto::AdminReply::Client& client, bool for_good,
                            const Progress& progress);

}  // namespace hither::server
