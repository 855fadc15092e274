"""An exact GP as arrays: its input map, kernel and mean, and the moments of its posterior."""
