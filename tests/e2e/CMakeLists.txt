hither_test(e2e)
target_compile_definitions(e2e_test PRIVATE HITHER_PROGRAM="$<TARGET_FILE:hither>")
add_dependencies(e2e_test hither)

add_library(wrong_clock MODULE wrong_clock/wrong_clock.cpp)
target_compile_options(wrong_clock PRIVATE ${HITHER_WARNINGS})
target_compile_definitions(e2e_test PRIVATE HITHER_WRONG_CLOCK="$<TARGET_FILE:wrong_clock>")
add_dependencies(e2e_test wrong_clock)

target_compile_definitions(e2e_test PRIVATE HITHER_EXAMPLE="$<TARGET_FILE:checkpoints>")
add_dependencies(e2e_test checkpoints)
