#pragma once

#include <list>
#include <memory>

#include "simulation/program.h"
#include "simulation/server_machine.h"

namespace hither::simulation {

/// Each program rewrites a file of its own, in place or by a rename, and reads those of the others. Checks
/// that a read is never stale or torn, and that nothing synced is lost.
std::unique_ptr<Workload> make_registers(std::list<ClientMachine>& machines, ServerMachine& server);

/// All append to one file. Checks that each record is in it or in a conflict copy, which was reported.
std::unique_ptr<Workload> make_appends();

/// All make, move and remove files and folders under a few names. Checks that only what was removed is gone.
std::unique_ptr<Workload> make_tokens();

/// All count up in one file, under a lock. Checks that no two ever get the same number.
std::unique_ptr<Workload> make_counter(ServerMachine& server);

}  // namespace hither::simulation
