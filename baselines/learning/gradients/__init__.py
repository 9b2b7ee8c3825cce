"""Derivatives through the simulation itself, for `apg` and for a user's torch. Only training may use them."""
