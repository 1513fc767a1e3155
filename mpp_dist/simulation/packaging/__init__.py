"""Checks and packs a study's files on the coordinator, and installs them on a worker."""
