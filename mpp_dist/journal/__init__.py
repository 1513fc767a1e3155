"""A run's journal, its replay and its checkpoint. It stores raw outcomes and doesn't import the search."""
