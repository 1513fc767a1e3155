"""The worker side: running one trial's function or command, and reading its outputs. No Dask here.

The coordinator makes a `package.Package` of the study. A worker gives it to a `simulator.Simulator`, which
runs trials in these processes:

    worker ── nursery ─┬─ supervisor ── runner ── the solver's processes
                       └─ supervisor ── runner      (one pair for each slot)

Only the runner executes anything that the user wrote. Whatever the nursery imports, every slot carries, so
those modules use the standard library alone, and Jinja when there are templates.
"""
