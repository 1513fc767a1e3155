"""Compares guided search with its peers. `make bench` writes docs/background/benchmarks.md."""
