"""Runs the search beside the coordinator's loop, and sets its pace. Start reading at `proposer.py`."""
