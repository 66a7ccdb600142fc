hither_library(test_support)
target_include_directories(hither_test_support PUBLIC ${PROJECT_SOURCE_DIR}/tests)
target_compile_options(hither_test_support PRIVATE -O0)
target_link_libraries(hither_test_support PUBLIC hither_base GTest::gtest)
