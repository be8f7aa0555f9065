"""Benchmarks. `python -m scripts.bench --help`; docs/performance.md has the method and the results."""
