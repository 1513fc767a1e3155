"""Measures how far one coordinator scales. `make scaling` writes docs/background/scaling.md."""
