hither_test(client hither_client hither_server)
