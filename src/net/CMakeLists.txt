find_package(OpenSSL 3 REQUIRED)
pkg_check_modules(zstd REQUIRED IMPORTED_TARGET libzstd)
pkg_check_modules(quic REQUIRED IMPORTED_TARGET libngtcp2 libngtcp2_crypto_gnutls gnutls)

hither_library(net)
target_link_libraries(hither_net PUBLIC hither_base hither_proto PRIVATE OpenSSL::SSL PkgConfig::zstd PkgConfig::quic)
