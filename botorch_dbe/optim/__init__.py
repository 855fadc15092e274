"""The drop-ins for `botorch.optim`, one to a file, and `accelerate`. None imports another."""
