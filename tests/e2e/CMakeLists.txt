hither_test(e2e)
target_compile_definitions(e2e_test PRIVATE HITHER_PROGRAM="${CMAKE_RUNTIME_OUTPUT_DIRECTORY}/hither")
