"""Running a trial in a slot's processes, and storing its outcome."""
