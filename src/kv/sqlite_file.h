#pragma once

#include <string>

#include "base/result.h"
#include "kv/sqlite_connection.h"
#include "kv/sqlite_reader_pool.h"

/// The file of a SQLite store: its schema, its format version, and how connections to it are set up.
namespace hither::kv::sqlite {

/// Makes the store if the file is missing or empty, and refuses a file that this release cannot read.
/// `path` is absolute.
Result<Connection> open_writer(const std::string& path);

/// For a file that open_writer() has accepted.
Result<Connection> open_reader(const std::string& path);

/// From now on, a commit that fills the log also empties it, and for that waits for the reads under way.
/// `readers` must last until the writer's last commit.
void keep_log_bounded(Connection& writer, ReaderPool& readers);

}  // namespace hither::kv::sqlite
