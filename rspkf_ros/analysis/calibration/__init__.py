"""Find the fixed errors of sensors: biases, scales, delays and mounts."""
