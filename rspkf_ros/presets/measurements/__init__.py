"""Equations that several kinds or presets share."""
