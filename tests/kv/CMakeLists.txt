find_package(SQLite3 REQUIRED)

# These share one PostgreSQL, which takes longer to set up than they do to run.
set(HITHER_IN_ONE_PROCESS "*Postgres*")
hither_test(kv hither_kv SQLite::SQLite3)
