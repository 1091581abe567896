"""Rival stories of the robot: which sensor is wrong, where it is, which way it faces."""
