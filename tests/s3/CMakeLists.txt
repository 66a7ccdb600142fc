hither_test(s3 hither_s3)
