"""Message definitions, and decoding and encoding their bytes."""
