"""A worker's hosts, cores and GPUs: which of them a slot gets, and how its simulation is told."""
