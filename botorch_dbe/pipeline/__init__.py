"""A call from arguments to answer: starts, search, check, and the steps of a batch."""
