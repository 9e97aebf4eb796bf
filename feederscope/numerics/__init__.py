"""Sparse linear algebra and iteration, with no knowledge of power systems."""
