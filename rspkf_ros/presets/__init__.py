"""Presets and sensor kinds, which expand into the plain model format."""
