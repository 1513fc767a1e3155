"""Least-squares fits beside DFO-LS and SciPy, for docs/background/calibration.md."""
