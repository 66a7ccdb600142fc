find_package(nlohmann_json REQUIRED)

hither_library(audit)
target_link_libraries(hither_audit PUBLIC hither_base PRIVATE nlohmann_json::nlohmann_json)
