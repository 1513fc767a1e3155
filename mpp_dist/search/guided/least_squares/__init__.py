"""Gauss-Newton steps in a trust region, for one objective that is a sum of squares."""
