hither_library(fs)
target_link_libraries(hither_fs PUBLIC hither_base hither_chunk hither_proto)
