hither_test(base hither_base)
