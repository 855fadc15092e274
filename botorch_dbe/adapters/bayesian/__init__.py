"""Reads BoTorch's fully Bayesian models into a log density for the sampler."""
