"""Controllers that identify the link or the plant as they run, or hedge against a random link."""
