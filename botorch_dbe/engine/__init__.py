"""Runs one SciPy solver for each restart, and evaluates their points together.

In each round, every restart that is still active asks for one point, and one batched call answers
them all. The engine minimizes, and works on NumPy arrays without torch.
"""
