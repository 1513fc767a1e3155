"""The operating system: atomic files, what we may remove, logs and threads. Standard library only."""
