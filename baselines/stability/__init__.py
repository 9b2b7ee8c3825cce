"""The poles and the margins of the exact sampled loop."""
