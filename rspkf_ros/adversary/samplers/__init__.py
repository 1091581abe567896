"""Markov chains that draw from that density."""
