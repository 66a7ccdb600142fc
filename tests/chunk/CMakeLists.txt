hither_test(chunk hither_chunk)
