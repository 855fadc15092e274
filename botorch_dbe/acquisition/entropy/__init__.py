"""Joint and max-value entropy search in closed form."""
