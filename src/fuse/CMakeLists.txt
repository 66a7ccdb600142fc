pkg_check_modules(FUSE REQUIRED IMPORTED_TARGET fuse3>=3.14)

hither_library(fuse)
target_compile_definitions(hither_fuse PRIVATE FUSE_USE_VERSION=312)
target_link_libraries(hither_fuse PUBLIC hither_client PRIVATE hither_metrics PkgConfig::FUSE)
