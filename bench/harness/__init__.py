"""The code behind bench/run and bench/scale. See bench/README.md."""
