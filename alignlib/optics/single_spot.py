"""Whether a system's one detector is a camera that sees a spot."""

from alignlib.optics.system import System


def unlike_single_spot(system: System) -> str:
    """What the system has that is not one spot on one camera, in words that follow its name; or else ""."""
    if system.has_meter:
        return "has a power meter"
    if system.source.dots:
        return "looks at a chart of dots"
    if system.other_cameras:
        return f"has {len(system.cameras)} cameras"
    return "" if system.camera.takes_images else "has a detector of four cells"


def unlike_lone_spot(system: System) -> str:
    """Likewise, but a field of stars differs too, since its frames hold many spots."""
    return "looks at a field of stars" if system.source.stars > 1 else unlike_single_spot(system)
