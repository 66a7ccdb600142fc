hither_test(e2e)
target_compile_definitions(e2e_test PRIVATE HITHER_PROGRAM="$<TARGET_FILE:hither>")
add_dependencies(e2e_test hither)
