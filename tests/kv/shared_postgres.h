#pragma once

#include <string>

#include "base/bytes.h"
#include "kv/postgres.h"
#include "support/postgres_server.h"

namespace hither::kv {

/// One for all the tests of a process. Each must leave it running.
inline PostgresServer& shared_postgres() {
  static PostgresServer server;
  return server;
}

/// For a store, a row or a database that no other test has.
inline std::string fresh_name() { return "n" + to_hex(random_bytes(8)); }

}  // namespace hither::kv
