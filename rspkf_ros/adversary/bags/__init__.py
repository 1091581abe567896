"""From drawn samples to messages and files."""
