"""Runs a trial in a slot's processes, and stores its outcome."""
