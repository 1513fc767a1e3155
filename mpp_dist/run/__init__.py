"""Running a study: the coordinator, and starting, resuming and stopping it."""
