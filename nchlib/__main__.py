"""Run the `nch` command as `python -m nchlib`."""

import sys

from nchlib.cli import console

sys.exit(console())
