"""Estimates that each use a whole recording."""
