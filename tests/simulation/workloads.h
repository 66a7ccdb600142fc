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

/// All take, read and delete snapshots of the volume and clones of its folders, and repeat those requests.
/// Checks that each is whole or absent, holds what the `originals` say that it must, and never changes.
std::unique_ptr<Workload> make_copies(std::list<ClientMachine>& machines, ServerMachine& server,
                                      std::map<std::string, Workload*> originals);

/// All fill and empty two folders, one in the other, while the operator changes their quotas. Checks that no
/// commit passes a limit, that nothing is refused late, and that nothing is refused while there is room.
std::unique_ptr<Workload> make_quotas(ServerMachine& server);

/// All publish pairs of files, and repeat those requests. Checks that each pair appears together, and once.
std::unique_ptr<Workload> make_publications(ServerMachine& server);

/// Each machine spoils a folder of its own and restores it. Checks that it then reads as it first did.
std::unique_ptr<Workload> make_restores(std::list<ClientMachine>& machines);

/// All pass on one cursor of a watch on the volume. Checks that its events add up to the volume's names and
/// sizes. It must finish after the workloads that change those.
std::unique_ptr<Workload> make_feed(ServerMachine& server);

}  // namespace hither::simulation
