"""Log densities as small programs of array operations, which run compiled or as array code."""
