"""Bayesian optimisation, in which models of the results so far choose each design. Start at `strategy.py`."""
