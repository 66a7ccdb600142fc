#pragma once

#include <string>

#include "base/result.h"
#include "net/control_socket.h"
#include "proto/control.pb.h"

/// Both ends of a server's admin socket: for each connection one request, any progress, then one reply.
namespace hither::server {

class Server;

void serve_admin(Server& server, net::ControlLine& line);

/// ECONNREFUSED if no server is running on the folder.
Result<net::ControlLine> connect_admin(const std::string& data_folder);

/// Returns the server's failure as an error.
Result<proto::AdminReply> ask_admin(const std::string& data_folder, const proto::AdminRequest& request,
                                    const std::function<void(std::string_view)>& on_progress = {});

}  // namespace hither::server
