"""A laser's spot at a sharp focus, one to five pixels in radius."""
