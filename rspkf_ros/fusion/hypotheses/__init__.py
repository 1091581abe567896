"""Rival accounts of the robot: where it is, which way it faces, whether it stands."""
