"""Draft a model file from what a bag holds."""
