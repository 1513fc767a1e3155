"""A run's record: its format, its replay and its checkpoint. It holds raw outcomes, and knows no search."""
