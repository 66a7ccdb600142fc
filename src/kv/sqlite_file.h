#pragma once

#include <string>

#include "base/result.h"
#include "kv/sqlite_connection.h"

/// The file of a SQLite store: its schema, its format version, and how connections to it are set up.
namespace hither::kv::sqlite {

/// Makes the store if the file is missing or empty, and refuses a file that this release cannot read.
/// `path` is absolute.
Result<Connection> open_writer(const std::string& path);

/// For a file that open_writer() has accepted.
Result<Connection> open_reader(const std::string& path);

}  // namespace hither::kv::sqlite
