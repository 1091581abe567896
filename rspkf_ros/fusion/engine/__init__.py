"""The compiled cycle, and the memory that it runs on."""
