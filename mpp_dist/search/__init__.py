"""The Modified Predator-Prey algorithm, with no I/O, clock, Dask or printing."""
