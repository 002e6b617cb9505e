"""Choosing the number of clusters, the kernels and the sharing."""
