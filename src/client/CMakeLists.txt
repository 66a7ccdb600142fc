hither_library(client)
target_link_libraries(hither_client PUBLIC hither_fs hither_net hither_s3)
