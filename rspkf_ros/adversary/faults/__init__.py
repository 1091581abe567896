"""Faults that are planted in a nominal run."""
