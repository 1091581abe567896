"""Parse expressions into a graph of scalar operations."""
