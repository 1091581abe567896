"""Scores, tuning and reports."""
