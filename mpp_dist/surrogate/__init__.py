"""Models of the outputs. `model.py` has their interface, and `fitting.py` chooses and fits them."""
