"""Monte Carlo acquisition functions: samples, objectives, constraints and utilities."""
