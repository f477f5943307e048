"""The script that makes the gallery, and the examples by name."""

import runpy
from types import SimpleNamespace

from support import ROOT

gallery = SimpleNamespace(**runpy.run_path(str(ROOT / "docs/tools/gallery.py")))
EXAMPLES = {gallery.picture_of(example).stem: example for example in gallery.EXAMPLES}
