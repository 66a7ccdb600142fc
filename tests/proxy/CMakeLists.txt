hither_test(proxy hither_proxy hither_server)
