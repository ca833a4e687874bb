"""From frames to measurements: frame files, spot fit, modes and the measurement function."""
