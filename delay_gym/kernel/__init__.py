"""The compiled physics. Arrays hold one column per slot, so each loop runs along memory and vectorises."""
