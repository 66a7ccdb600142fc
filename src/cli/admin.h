#pragma once

#include <string>

#include "base/result.h"
#include "proto/control.pb.h"

namespace hither::cli {

/// Asks the server that runs on `data_folder`, and shows its progress meanwhile.
Result<proto::AdminReply> ask_server(const std::string& data_folder, const proto::AdminRequest& request);

}  // namespace hither::cli
