"""Reads the service's runs, and keeps their coordinators alive."""
