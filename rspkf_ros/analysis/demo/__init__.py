"""What `rspkf demo` simulates and draws."""
