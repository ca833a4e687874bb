"""From states to frames: system files, ray trace and diffraction."""
