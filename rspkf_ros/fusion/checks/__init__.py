"""Comparisons between sensors, which set a stuck one aside and widen what is published."""
