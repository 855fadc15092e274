"""Raw samples, and the choice of starts among them."""
