"""The stages of a search that alternates between discrete moves and continuous steps."""
