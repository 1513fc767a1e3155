"""What is sent to workers: checking and packing a study's files, and installing them on a worker."""
