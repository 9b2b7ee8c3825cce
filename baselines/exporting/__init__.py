"""Policies as files that need nothing of ours. `exporter.py` picks a format, and each format has a folder."""
