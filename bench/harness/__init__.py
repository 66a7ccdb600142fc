"""The code behind the scripts of bench/. See bench/README.md."""
