include(blake3.cmake)
pkg_check_modules(CODECS REQUIRED IMPORTED_TARGET liblz4 libzstd snappy libxxhash)

hither_library(chunk)
target_link_libraries(hither_chunk PUBLIC hither_base PRIVATE hither_blake3 PkgConfig::CODECS)
