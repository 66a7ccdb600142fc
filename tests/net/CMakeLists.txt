hither_test(net hither_net hither_server hither_client)
hither_test_over_quic(net Enrolment.*)
