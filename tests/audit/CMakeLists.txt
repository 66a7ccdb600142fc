find_package(nlohmann_json REQUIRED)

hither_test(audit hither_audit nlohmann_json::nlohmann_json)
