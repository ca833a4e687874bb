"""From measurements to moves: estimators and the alignment loop."""
