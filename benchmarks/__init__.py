"""Speed and quality measurements. Run `make bench`, or `python -m benchmarks --help`."""
