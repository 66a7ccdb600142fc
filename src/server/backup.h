#pragma once

#include <string>
#include <vector>

#include "server/site.h"

/// A backup is laid out like a server's folder, with its own mark. Each mark is written last, so neither a
/// backup nor a restored folder that was cut short can be taken for a whole one.
namespace hither::server {

using CopyReports = std::vector<proto::CopyReport>;

/// Into a folder that is missing or empty.
Result<CopyReports> back_up(const std::string& data_folder, Site& site, const std::string& destination,
                            const Progress& progress);

/// Into a folder that is missing or empty, and has no server yet. A database must hold no cluster. The
/// objects get a folder or prefix of their own, so the original may go on beside them.
Result<CopyReports> restore(const std::string& backup, const std::string& data_folder,
                            const StoreChoice& stores, const Progress& progress);

}  // namespace hither::server
