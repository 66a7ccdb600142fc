# What the scripts of this folder need. None of it is built by default.

add_executable(wanlink-relay EXCLUDE_FROM_ALL wanlink_relay.cpp)
target_compile_options(wanlink-relay PRIVATE ${HITHER_WARNINGS})
target_link_libraries(wanlink-relay PRIVATE hither_base)

hither_program(scale-driver EXCLUDE_FROM_ALL scale_driver.cpp)
target_link_libraries(scale-driver PRIVATE hither_client)

hither_program(history-driver EXCLUDE_FROM_ALL history_driver.cpp)
target_link_libraries(history-driver PRIVATE hither_sdk hither_base)

hither_program(sessions-driver EXCLUDE_FROM_ALL sessions_driver.cpp)
target_link_libraries(sessions-driver PRIVATE hither_client)

add_custom_target(bench_programs DEPENDS hither wanlink-relay scale-driver history-driver sessions-driver)
