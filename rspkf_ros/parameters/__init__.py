"""Read a parameter file, and declare and check its settings."""
