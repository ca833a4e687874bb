"""What the notebooks need around the science: their folder, runner, validation and plots."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
