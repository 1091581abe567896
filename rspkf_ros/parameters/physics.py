"""Constants of nature."""

STANDARD_GRAVITY = 9.80665
"""In m/s². It is also the unit g."""
