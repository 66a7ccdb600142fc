hither_test(metrics hither_metrics)
