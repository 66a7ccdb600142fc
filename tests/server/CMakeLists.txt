hither_test(server hither_server)
