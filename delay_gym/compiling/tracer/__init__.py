"""Runs a function of the user's on symbols, where it can reach nothing but what is listed, and records what it does."""
