#pragma once

#include "kv/postgres_connection.h"

namespace hither::kv::postgres {

/// Makes the tables if they are missing, also while others do, and checks that this release and this user can
/// work with them. `shown` names the database in errors.
Result<void> prepare_tables(Connection& connection, const Wait& wait, const std::string& shown);

}  // namespace hither::kv::postgres
