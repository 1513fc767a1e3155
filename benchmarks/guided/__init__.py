"""Guided search beside its peers: `python -m benchmarks.guided` writes docs/benchmarks.md."""
