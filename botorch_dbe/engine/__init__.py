"""One solver per restart, one batched evaluation per round. NumPy and SciPy only."""
