"""Reads BoTorch's acquisition functions into the formulas of `acquisition/`, from `registry.py`."""
