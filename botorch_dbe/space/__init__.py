"""The search space: bounds, fixed features, constraints, and the solver's variables in it."""
