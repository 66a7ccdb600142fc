find_package(CLI11 REQUIRED)
find_package(nlohmann_json REQUIRED)

hither_library(cli)
target_link_libraries(hither_cli PUBLIC hither_server hither_client hither_proxy hither_sdk hither_fuse hither_agent hither_net hither_bench
                      PRIVATE hither_chunk CLI11::CLI11 nlohmann_json::nlohmann_json)
# Their libraries take a long time to optimise. The first runs once, and the second for each entry listed.
file(GLOB arguments CONFIGURE_DEPENDS arguments/*.cpp)
set_source_files_properties(command_line.cpp configuration.cpp ${arguments} PROPERTIES COMPILE_OPTIONS -O0)
set_source_files_properties(json.cpp PROPERTIES COMPILE_OPTIONS -O1)
set_source_files_properties(version.cpp PROPERTIES COMPILE_DEFINITIONS HITHER_VERSION="${PROJECT_VERSION}")

hither_program(hither main.cpp)
target_link_libraries(hither PRIVATE hither_cli)
add_dependencies(hither hither-preload)
