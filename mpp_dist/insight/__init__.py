"""Explains and predicts a run's outputs with the search's models, and says how far to trust them."""
