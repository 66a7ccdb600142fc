hither_test(e2e)
hither_test_over_quic(e2e *)
target_compile_definitions(e2e_test PRIVATE HITHER_PROGRAM="$<TARGET_FILE:hither>")
add_dependencies(e2e_test hither)

add_library(wrong_clock MODULE wrong_clock/wrong_clock.cpp)
target_compile_options(wrong_clock PRIVATE ${HITHER_WARNINGS})
target_compile_definitions(e2e_test PRIVATE HITHER_WRONG_CLOCK="$<TARGET_FILE:wrong_clock>")
add_dependencies(e2e_test wrong_clock)

target_compile_definitions(e2e_test PRIVATE HITHER_EXAMPLE="$<TARGET_FILE:checkpoints>")
add_dependencies(e2e_test checkpoints)

# Tests that run inside `hither run`, started by those of run_test.cpp.
file(GLOB preloaded_sources CONFIGURE_DEPENDS preloaded/*.cpp)
add_executable(preloaded_checks ${preloaded_sources} files.cpp process.cpp random_operations.cpp)
target_compile_options(preloaded_checks PRIVATE ${HITHER_WARNINGS} -O0)
target_link_libraries(preloaded_checks PRIVATE hither_test_support GTest::gmock GTest::gtest_main)
target_compile_definitions(e2e_test PRIVATE HITHER_PRELOADED_CHECKS="$<TARGET_FILE:preloaded_checks>"
                           HITHER_SCRIPTS="${CMAKE_CURRENT_SOURCE_DIR}/scripts")
add_dependencies(e2e_test preloaded_checks)
