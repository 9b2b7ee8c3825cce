"""A batch of episodes. Each part owns its arrays and its kernels, and `step.py` runs them in order."""
