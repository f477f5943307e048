"""The nonlocal Cahn-Hilliard equation by ESI-SAV and implicit schemes.

These names are the whole Python interface; submodules may change between releases.
Each is imported on first use, so that the `nch` command starts quickly.
"""

import importlib
from typing import TYPE_CHECKING, Any

from nchlib.errors import InputError, RunWarning
from nchlib.version import __version__

if TYPE_CHECKING:
    from nchlib.analyses.user_analysis import register_analysis
    from nchlib.case.case import Case
    from nchlib.registry import register_kernel, register_potential
    from nchlib.running.extension import extend
    from nchlib.running.in_memory import simulate
    from nchlib.running.to_file import run
    from nchlib.schemes.user_scheme import register_scheme
    from nchlib.schemes.user_term import register_term
    from nchlib.study.dataset import open_study
    from nchlib.study.shipped import snakefile

# The submodule from which each public name is imported on first use.
_DEFINED_IN = {
    "Case": "case.case",
    "simulate": "running.in_memory",
    "run": "running.to_file",
    "extend": "running.extension",
    "register_analysis": "analyses.user_analysis",
    "register_scheme": "schemes.user_scheme",
    "register_term": "schemes.user_term",
    "register_kernel": "registry",
    "register_potential": "registry",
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
    "register_term",
    "run",
    "simulate",
    "snakefile",
]


def __getattr__(name: str) -> Any:
    if name not in _DEFINED_IN:
        raise AttributeError(f"module 'nchlib' has no attribute {name!r}")
    return getattr(importlib.import_module(f"nchlib.{_DEFINED_IN[name]}"), name)


def __dir__() -> list[str]:
    return __all__
