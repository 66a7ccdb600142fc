find_package(SQLite3 REQUIRED)

hither_test(kv hither_kv SQLite::SQLite3)
