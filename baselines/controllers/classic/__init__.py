"""PID, the Smith predictor, and a user's own linear controller."""
