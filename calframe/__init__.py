"""Calibrate computer models against physical measurements.

The public interface is `calframe.theory`, `calframe.testing` and the names in `__init__.pyi`. They
load on first use, so that `calframe --help` waits for neither SciPy nor Hydra.
"""

import lazy_loader

from calframe import _released  # noqa: F401

__version__ = "0.2.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in __all__ if name not in ("testing", "theory")]
