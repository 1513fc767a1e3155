"""Continues an interrupted simulation in its work directory, and reads outputs that span its parts."""
