"""Models the outputs that formulas use, and computes the formulas on those models."""
