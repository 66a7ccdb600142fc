# What bench/run and bench/scale need. None of it is built by default.

add_executable(wanlink-relay EXCLUDE_FROM_ALL wanlink_relay.cpp)
target_compile_options(wanlink-relay PRIVATE ${HITHER_WARNINGS})
target_link_libraries(wanlink-relay PRIVATE hither_base)

hither_program(scale-driver EXCLUDE_FROM_ALL scale_driver.cpp)
target_link_libraries(scale-driver PRIVATE hither_client)

add_custom_target(bench_programs DEPENDS hither wanlink-relay scale-driver)
