"""Stamps: which clock each is on, their order, and the history for a rewind."""
