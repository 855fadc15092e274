"""Reads BoTorch's models into the records of `gp/`. `reading.py` and `paths.py` are the ways in."""
