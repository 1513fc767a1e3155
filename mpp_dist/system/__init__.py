"""The operating system: atomic files, locks, what we may remove, processes, threads and logs."""
