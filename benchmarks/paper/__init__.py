"""The experiments of the MPP paper, at its settings and budgets: ``python -m benchmarks.paper``."""
