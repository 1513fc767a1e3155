"""What guided search finds in a few dozen simulations, on awkward problems whose answers are known.

A model's choices depend on how the processor rounds, so these checks are statistical, and are not in the
test suite. `make quality` runs each on up to three seeds, of which two must pass.
"""
