#pragma once

#include <string>

/// A simulated disk is a real folder, with a record of what each file and folder held when it was last
/// synced.
namespace hither::simulation {

/// What fsync does. It takes time, and covers only what was written before it.
void sync_slowly(int file);

/// Of each change below `folder` that has not been synced, keeps all, some or nothing.
void cut_power(const std::string& folder);

}  // namespace hither::simulation
