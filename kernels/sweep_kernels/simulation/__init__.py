"""What every kind of simulation shares: the problem, its measures, its state and its schedule of events."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
