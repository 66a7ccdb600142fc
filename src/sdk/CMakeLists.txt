find_package(OpenSSL 3 REQUIRED)

# Unlike the other libraries, it shows its users only include/.
file(GLOB sources CONFIGURE_DEPENDS *.cpp)
add_library(hither_sdk STATIC ${sources})
add_library(hither::sdk ALIAS hither_sdk)
target_include_directories(hither_sdk PUBLIC ${PROJECT_SOURCE_DIR}/include)
target_compile_features(hither_sdk PUBLIC cxx_std_23)
target_compile_options(hither_sdk PRIVATE ${HITHER_WARNINGS})
target_link_libraries(hither_sdk PRIVATE hither_client OpenSSL::Crypto)
