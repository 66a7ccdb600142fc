# The suite runs each target briefly. With HITHER_SANITIZE=fuzzer, the program `fuzzer` puts libFuzzer on them.
hither_test(fuzz hither_client hither_server)

file(GLOB targets CONFIGURE_DEPENDS *_target.cpp)
add_executable(fuzzer EXCLUDE_FROM_ALL libfuzzer/entry.cpp ${targets})
target_compile_options(fuzzer PRIVATE ${HITHER_WARNINGS})
target_link_libraries(fuzzer PRIVATE hither_client hither_server hither_test_support -fsanitize=fuzzer)
