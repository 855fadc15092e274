"""What belongs to the process or the thread: thread limits, turns, warnings and grad mode."""
