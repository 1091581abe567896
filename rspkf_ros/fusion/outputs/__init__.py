"""From a belief to the numbers and bytes that are published."""
