hither_library(test_support)
target_include_directories(hither_test_support PUBLIC ${PROJECT_SOURCE_DIR}/tests)
target_compile_options(hither_test_support PRIVATE -O0)
target_link_libraries(hither_test_support PUBLIC hither_base hither_s3 GTest::gtest)
set_source_files_properties(s3_gateway.cpp PROPERTIES COMPILE_DEFINITIONS
                            HITHER_S3_SERVER="${PROJECT_SOURCE_DIR}/scripts/s3-server")
