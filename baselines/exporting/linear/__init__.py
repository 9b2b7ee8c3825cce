"""Linear controllers as C, and as systems of python-control."""
