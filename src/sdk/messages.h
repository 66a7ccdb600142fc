#pragma once

#include "hither/entry.h"
#include "proto/commands.pb.h"

/// Between the SDK's types and the messages of proto/commands.proto.
namespace hither::sdk {

proto::Place to_place(const Path& path);
proto::Command command_at(const Path& path);

Kind kind_of(std::uint32_t mode);
Entry to_entry(const proto::Item& item);

std::vector<std::string> unreachable_in(const proto::Outcome& outcome);

}  // namespace hither::sdk
