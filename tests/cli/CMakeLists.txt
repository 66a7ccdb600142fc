hither_test(cli hither_cli)
