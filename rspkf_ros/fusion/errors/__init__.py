"""What the filter learns of its sensors' errors."""
