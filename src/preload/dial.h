#pragma once

#include <initializer_list>

#include "preload/mounts.h"

namespace hither::preload {

/// A socket to the mount's agent, away from the low numbers that programs count on, or a negated errno. It
/// starts the agent of a mount that names no socket.
int dial(Mount& mount);

/// Whether the mount names a socket, and that is there.
bool is_running(const Mount& mount);

/// Says why a volume cannot be reached, once in a process.
void complain(Mount& mount, std::initializer_list<std::string_view> reason);

}  // namespace hither::preload
