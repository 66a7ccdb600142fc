#pragma once

#include "audit/recorder.h"
#include "server/sessions/place_finder.h"

/// Commands, as the audit log tells of them.
namespace hither::server {

/// From the volume's root, as far as that can be told without following the place's own path.
std::string path_in_volume(PlaceFinder& places, const proto::Place& place);

/// Of a command that has changed the volume at `path`.
void record(const audit::Recorder& audit, const proto::Command& command, const std::string& path);

}  // namespace hither::server
