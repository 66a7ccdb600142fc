find_package(fmt REQUIRED)
find_package(spdlog REQUIRED)

hither_library(base)
target_link_libraries(hither_base PUBLIC fmt::fmt Threads::Threads PRIVATE spdlog::spdlog)
