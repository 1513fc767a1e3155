"""From a study's folder on the client to a run directory in the service."""
