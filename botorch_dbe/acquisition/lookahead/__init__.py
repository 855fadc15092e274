"""Acquisition functions that condition the model on fantasies."""
