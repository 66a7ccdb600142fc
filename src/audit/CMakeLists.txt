hither_library(audit)
target_link_libraries(hither_audit PUBLIC hither_base)
