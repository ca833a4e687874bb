"""Drawings that the notebooks, the commands and the reports share."""
