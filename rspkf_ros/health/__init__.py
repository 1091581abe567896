"""Turns what the filter concluded into counts and words. It decides nothing."""
