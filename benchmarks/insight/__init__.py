"""Measures how accurate, how honest and how quick `explain` and `predict` are."""
