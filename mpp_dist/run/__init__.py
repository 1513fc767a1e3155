"""A run: its coordinator, journal, checkpoints and results."""
