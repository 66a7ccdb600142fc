find_package(SQLite3 REQUIRED)

hither_library(kv)
target_link_libraries(hither_kv PUBLIC hither_base PRIVATE SQLite::SQLite3)
