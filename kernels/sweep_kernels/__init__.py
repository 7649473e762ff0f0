"""Numerics and code generation: expressions in, vectorised Numba kernels out.

The interface is what the `__init__.pyi` files list, here and in each package directly below. `sweep` imports
only those names, and each name's module is loaded when the name is first asked for.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
