hither_test(fs hither_fs)
