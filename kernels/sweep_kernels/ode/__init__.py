"""Integrators of ordinary differential equations, with an estimate of each point's global error."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
