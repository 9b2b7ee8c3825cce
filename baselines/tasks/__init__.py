"""A world with its settings, the seeds of its episodes, and how they are played and added up."""
