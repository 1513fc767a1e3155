"""Runs a task in a slot's processes, and stores its outcome."""
