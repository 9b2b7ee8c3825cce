"""The least cost of an episode: the optimum, a bound, or the best known."""
