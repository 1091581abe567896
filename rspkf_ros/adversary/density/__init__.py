"""The least favorable density of a model on some readings."""
