"""The second stage: local search from the starts, continuous, alternating or the caller's."""
