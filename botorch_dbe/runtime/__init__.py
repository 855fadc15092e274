"""State of the process or thread: thread limits, the lock on GPyTorch, warnings and grad mode."""
