"""The parts of the filter node."""
