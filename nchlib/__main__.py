import sys

from nchlib.cli import main

sys.exit(main())
