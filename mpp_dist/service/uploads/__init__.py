"""Packs a study's folder on the client, and turns the upload into a run directory in the service."""
