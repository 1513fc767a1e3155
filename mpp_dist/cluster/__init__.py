"""Dask: starting a cluster or attaching to one, counting its slots and submitting trials."""
