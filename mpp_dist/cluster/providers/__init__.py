"""Where workers come from: this machine, a standing cluster, or a batch system."""
