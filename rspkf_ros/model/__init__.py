"""A checked model: states, process, sensors and outputs."""
