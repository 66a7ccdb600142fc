find_package(OpenSSL 3 REQUIRED)
pkg_check_modules(zstd REQUIRED IMPORTED_TARGET libzstd)

hither_library(net)
target_link_libraries(hither_net PUBLIC hither_base hither_proto PRIVATE OpenSSL::SSL PkgConfig::zstd)
