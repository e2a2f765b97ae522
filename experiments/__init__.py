"""Studies and benchmarks. Each module is one command: `python -m experiments.NAME --help`."""
