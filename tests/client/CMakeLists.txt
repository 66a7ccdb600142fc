hither_test(client hither_client hither_server)
hither_test_over_quic(client *)
