"""Running work: in parallel, in chunks that can be resumed, with a progress bar, and into files."""

from alignlib.runtime.parallel import map_chunks

__all__ = ["map_chunks"]
