hither_test(net hither_net hither_server hither_client)
