"""The first stage: every source of initial conditions, and the choice among raw samples."""
