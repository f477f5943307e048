"""The nonlocal Cahn-Hilliard equation by ESI-SAV and implicit schemes.

These names are the whole Python interface; submodules may change between releases.
Each is imported on first use, so that the `nch` command starts quickly.
"""

import importlib
from typing import TYPE_CHECKING, Any

from nchlib.errors import InputError, RunWarning
from nchlib.version import __version__

if TYPE_CHECKING:
    from nchlib.analyses.own import register_analysis
    from nchlib.case.model import Case
    from nchlib.case.registry import register_kernel, register_potential
    from nchlib.running.extension import extend
    from nchlib.running.inmemory import simulate
    from nchlib.running.tofile import run
    from nchlib.schemes.own import register_scheme
    from nchlib.study.dataset import open_study
    from nchlib.study.shipped import snakefile

_HOMES = {
    "Case": "case.model",
    "simulate": "running.inmemory",
    "run": "running.tofile",
    "extend": "running.extension",
    "register_analysis": "analyses.own",
    "register_scheme": "schemes.own",
    "register_kernel": "case.registry",
    "register_potential": "case.registry",
    "open_study": "study.dataset",
    "snakefile": "study.shipped",
}
__all__ = [
    "Case",
    "InputError",
    "RunWarning",
    "__version__",
    "extend",
    "open_study",
    "register_analysis",
    "register_kernel",
    "register_potential",
    "register_scheme",
    "run",
    "simulate",
    "snakefile",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'nchlib' has no attribute {name!r}")
    return getattr(importlib.import_module(f"nchlib.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
