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

/// While it lasts, a commit that fills the log also empties it, and for that waits for the reads under way.
/// Large commits tend to rewrite the same pages, so a run of them may make the log longer first.
class LogKeeper {
 public:
  LogKeeper(Connection& writer, ReaderPool& readers);
  LogKeeper(const LogKeeper&) = delete;
  LogKeeper& operator=(const LogKeeper&) = delete;
  ~LogKeeper();

 private:
  void after_commit(std::size_t log_bytes);

  Connection& writer_;
  ReaderPool& readers_;
  std::size_t log_bytes_ = 0;
};

}  // namespace hither::kv::sqlite
