"""A call from checked arguments to an answer: starts, search, finish, and the steps of a batch."""
