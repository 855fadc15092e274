"""The search space: options, bounds, fixed features, constraints; tensors <-> flat vectors."""
