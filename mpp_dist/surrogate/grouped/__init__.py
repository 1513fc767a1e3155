"""The model of large problems, in which many outputs share a few kernels."""
