"""Text as people and solvers write it: encodings, numbers, durations and tables. Standard library only."""
