import sys

from nchlib.cli import console

sys.exit(console())
