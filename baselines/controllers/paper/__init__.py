"""The laws of Shi, O'Connell and Chung, from the one that ignores the delay to the predictive one."""
