"""The evidence of any PyMC model, with an error bar.

The public names are those of ``__init__.pyi``. Each is imported when first used, but `sample` comes
at once if PyMC is there already. Everything in the subpackages is internal.
"""

import sys

import lazy_loader

from pymc_is import _moved  # noqa: F401  (it lets old pickles open)
from pymc_is._version import __version__ as __version__

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

# Beside PyMC this costs little, and processes that are forked later need not each load it.
if "pymc" in sys.modules:
    __getattr__("sample")
