hither_test(bench hither_bench)
