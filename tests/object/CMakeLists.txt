# These share one gateway.
set(HITHER_IN_ONE_PROCESS "Every/*/S3")
hither_test(object hither_object)
