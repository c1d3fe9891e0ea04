"""Members made ready to be asked about points. NumPy and SciPy only."""
