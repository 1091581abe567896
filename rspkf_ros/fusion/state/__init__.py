"""Changes to the state that no measurement makes."""
