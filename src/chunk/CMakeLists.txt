include(blake3.cmake)
pkg_check_modules(CODECS REQUIRED IMPORTED_TARGET liblz4 libzstd snappy libxxhash)
pkg_check_modules(ARGON2 REQUIRED IMPORTED_TARGET libargon2)
find_package(OpenSSL 3 REQUIRED)

hither_library(chunk)
target_link_libraries(hither_chunk PUBLIC hither_base PRIVATE hither_blake3 PkgConfig::CODECS PkgConfig::ARGON2
                                                             OpenSSL::Crypto)
