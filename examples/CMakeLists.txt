add_executable(checkpoints checkpoints.cpp)
target_compile_options(checkpoints PRIVATE ${HITHER_WARNINGS})
target_link_libraries(checkpoints PRIVATE hither::sdk)
