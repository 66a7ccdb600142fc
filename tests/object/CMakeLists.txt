hither_test(object hither_object)
