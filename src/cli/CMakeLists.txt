find_package(CLI11 REQUIRED)
find_package(nlohmann_json REQUIRED)

hither_library(cli)
target_link_libraries(hither_cli PUBLIC hither_server hither_client hither_fuse hither_net hither_bench
                      PRIVATE CLI11::CLI11 nlohmann_json::nlohmann_json)
# These two run once and briefly, and their libraries take a long time to optimise.
set_source_files_properties(command_line.cpp json.cpp PROPERTIES COMPILE_OPTIONS -O0)
set_source_files_properties(command_line.cpp PROPERTIES COMPILE_DEFINITIONS HITHER_VERSION="${PROJECT_VERSION}")

hither_program(hither main.cpp)
target_link_libraries(hither PRIVATE hither_cli)
