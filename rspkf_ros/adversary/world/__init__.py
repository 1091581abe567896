"""A robot on a fixed route, whose sensors err as the model says that they may."""
