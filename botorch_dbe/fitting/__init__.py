"""The drop-ins for `botorch.fit`."""
