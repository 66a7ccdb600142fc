// `hither client`.

#include <fmt/format.h>

#include "base/bytes.h"
#include "cli/admin.h"
#include "cli/json.h"
#include "cli/moments.h"
#include "cli/server_commands.h"
#include "cli/table.h"
#include "cli/terminal.h"

namespace hither::cli {
namespace {

using Client = proto::AdminReply::Client;

constexpr std::size_t kShownId = 12;

struct Holdings {
  std::uint64_t leases = 0;
  std::uint64_t locked_files = 0;
};

Holdings holdings_of(const Client& client) {
  Holdings sum;
  for (const proto::AdminReply::Session& session : client.sessions()) {
    sum.leases += session.leases();
    sum.locked_files += session.locked_files();
  }
  return sum;
}

std::string state_of(const Client& client) {
  if (client.revoked_unix_s() != 0) {
    return "revoked";
  }
  if (!client.address().empty()) {
    return "connected from " + client.address();
  }
  return client.unavailable() ? "unknown" : "away";
}

std::string rights_of(const Client& client) {
  if (client.joined_unix_s() == 0) {
    return "-";
  }
  if (!client.proxy_group().empty()) {
    return "proxy of " + client.proxy_group();
  }
  return client.read_only() ? "read-only" : "read-write";
}

std::string clients_text(const proto::AdminReply& reply) {
  std::vector<Row> rows{
      {"ID", "NAME", "FOLDER", "RIGHTS", "JOINED", "SESSIONS", "LEASES", "LOCKS", "STATE", "MOUNT"}};
  for (const Client& client : reply.clients()) {
    const Holdings held = holdings_of(client);
    rows.push_back({client.id().substr(0, kShownId), client.name().empty() ? "-" : client.name(),
                    client.volume() + ":" + printable(client.folder()), rights_of(client),
                    client.joined_unix_s() == 0 ? "-" : format_local(client.joined_unix_s()),
                    std::to_string(client.sessions_size()), std::to_string(held.leases),
                    std::to_string(held.locked_files), state_of(client),
                    client.sessions().empty() ? "-" : printable(client.sessions(0).label())});
  }
  return format_table("<<<<<>>><<", rows);
}

}  // namespace

Result<void> run(const ListClientsCommand& command) {
  proto::AdminRequest request;
  request.set_list_clients(true);
  HITHER_ASSIGN(const proto::AdminReply reply, ask_server(command.data_folder, request));
  return print(command.json ? clients_json(reply) : clients_text(reply));
}

Result<void> run(const ReleaseCommand& command) {
  proto::AdminRequest request;
  command.revoke ? request.set_revoke_client(command.client) : request.set_release_client(command.client);
  HITHER_ASSIGN(const proto::AdminReply reply, ask_server(command.data_folder, request));
  for (const Client& client : reply.clients()) {
    const Holdings held = holdings_of(client);
    tell(fmt::format("{} the client {}{} (leases: {}, locked files: {})",
                     command.revoke ? "revoked" : "released", client.id().substr(0, kShownId),
                     client.name().empty() ? "" : " '" + client.name() + "'", held.leases,
                     held.locked_files));
  }
  if (!reply.untold_servers().empty()) {
    tell(fmt::format(
        "no answer came from {}; a server bars the client within a second of reaching the database",
        fmt::join(reply.untold_servers(), ", ")));
  }
  return {};
}

}  // namespace hither::cli
