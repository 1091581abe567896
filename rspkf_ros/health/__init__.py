"""Counts and findings about sensors, for the node and the commands alike."""
