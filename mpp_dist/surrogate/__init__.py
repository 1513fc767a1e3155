"""Models that predict a simulation's outputs from earlier results. They know nothing of the search."""
