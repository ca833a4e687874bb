"""Running work: in parallel, in chunks that can be resumed, with a progress bar, and into files."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
