"""Numerical tools: arrays in, arrays out. None knows of members, methods or Dask."""
