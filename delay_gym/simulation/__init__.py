"""A batch of episodes. Each part owns its arrays and its stages, and `step.py` runs them in order."""
