"""Where simulations run: allocating slots, the workers' side of a run, providers of workers, and Dask."""
