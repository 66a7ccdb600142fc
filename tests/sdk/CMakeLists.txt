hither_test(sdk hither_sdk hither_server hither_client)
