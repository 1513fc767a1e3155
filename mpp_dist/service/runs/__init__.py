"""The service's runs: reading them, and keeping their coordinators alive."""
