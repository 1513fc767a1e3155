"""Runs one trial's function or command on a worker, and reads its outputs. Nothing here imports Dask.

The coordinator makes a `package.Package` of the study. A worker gives it to a `simulator.Simulator`, which
runs trials in these processes:

    worker ── fork server ─┬─ supervisor ── runner ── the solver's processes
                           └─ supervisor ── runner      (one pair for each slot)

Only the runner executes anything that the user wrote. Every slot inherits the fork server's imports, so
those modules use only the standard library, and Jinja when there are templates.
"""
