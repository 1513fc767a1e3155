"""Everything that talks to Dask. No other folder imports it."""
