hither_test(sdk hither_sdk hither_server hither_client)
hither_test_over_quic(sdk *)
