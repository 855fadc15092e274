"""Log densities as small programs of array operations, which run in one compiled call."""
