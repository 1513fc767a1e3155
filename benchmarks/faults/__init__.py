"""Runs on a standing cluster and on Slurm, under seeded faults of every kind."""
