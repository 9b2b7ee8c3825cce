"""Policies × settings × training seeds: running the cells, their statistics, and the tables and report."""
