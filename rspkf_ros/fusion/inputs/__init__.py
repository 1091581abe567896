"""From messages and transforms to the readings that the cycle takes."""
