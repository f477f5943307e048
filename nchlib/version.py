"""The versions of the package and of its file formats.

The numerical results have a version of their own: `numerics_version` in case/identity.py.
"""

__version__ = "0.3.0"

# Increase this when the layout of run files, checkpoints or study plans changes. Files in the
# earlier formats must stay readable.
FORMAT_VERSION = 2
