"""Controllers that minimise the task's cost on a model: LQR, LQG and MPC."""
