"""Commands to a run from outside, and the inbox through which they reach it. Start reading at `inbox.py`."""
