hither_test(client hither_client)
