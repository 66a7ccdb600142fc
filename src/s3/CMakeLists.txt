find_package(OpenSSL 3 REQUIRED)
find_package(nlohmann_json REQUIRED)
pkg_check_modules(S3_LIBRARIES REQUIRED IMPORTED_TARGET libcurl pugixml)

hither_library(s3)
target_link_libraries(hither_s3 PUBLIC hither_base
                      PRIVATE OpenSSL::Crypto PkgConfig::S3_LIBRARIES nlohmann_json::nlohmann_json)
