"""Stochastic runs of a problem's flows: the exact method and the binomial chain."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
