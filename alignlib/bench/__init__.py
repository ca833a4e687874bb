"""From moves to frames: the virtual bench and real hardware."""
