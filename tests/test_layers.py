import ast

from support import ROOT

BASE = ["version", "errors", "clock"]
LAYERS = [
    *BASE,
    "case",
    "model",
    "stepping",
    "storage",
    "running",
    "analysis",
    "plots",
    "study",
    "cli",
]


def test_imports_point_one_way_and_never_at_snakemake():
    for path in (ROOT / "nchlib").glob("*/**/*.py"):
        own = LAYERS.index(path.relative_to(ROOT).parts[1])
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                package, *inner = (getattr(node, "module", None) or node.names[0].name).split(".")
                assert package != "snakemake", path
                inner += [node.names[0].name]  # as in `from nchlib import clock`
                assert package != "nchlib" or LAYERS.index(inner[0]) <= own, (path, inner)
