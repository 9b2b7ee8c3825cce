"""Tables as people save them: the one reader under latency logs, recordings and references."""
