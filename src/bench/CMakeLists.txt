find_package(nlohmann_json REQUIRED)

hither_library(bench)
target_link_libraries(hither_bench PUBLIC hither_base PRIVATE nlohmann_json::nlohmann_json)
# It runs once and briefly, and its library takes a long time to optimise.
set_source_files_properties(report.cpp PROPERTIES COMPILE_OPTIONS -O0)
