find_package(SQLite3 REQUIRED)
pkg_check_modules(LIBPQ REQUIRED IMPORTED_TARGET libpq>=14)

hither_library(kv)
target_link_libraries(hither_kv PUBLIC hither_base PRIVATE SQLite::SQLite3 PkgConfig::LIBPQ)
