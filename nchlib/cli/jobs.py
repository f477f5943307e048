"""The workflow's steps. What each is to do lies in the submission, or on standard input."""

import json
import sys
from argparse import Namespace
from pathlib import Path

from nchlib.storage.plan import RESULTS
from nchlib.study import submission


def job(options: Namespace) -> int:
    folder = RESULTS / options.study
    if options.step in ("solve", "analyse"):
        submission.load_plugins()
    if options.step == "plan":
        plan(folder, **submission.read("plan")[options.study])
    elif options.step == "solve":
        from nchlib.cli.batch import Batch

        orders = submission.read("solve")[f"{options.study}/{options.name}"]["tasks"]
        return Batch(orders, options.threads, options.group).supervise()
    elif options.step == "collect":
        # Where dask is installed, xarray would spend longer on loading it than this job takes.
        sys.modules["dask"] = None  # type: ignore[assignment]
        from nchlib.study.collect import collect

        collect(folder)
    else:
        from nchlib.study.analyse import analyse

        analyse(folder, options.name, json.load(sys.stdin))
    return 0


def plan(folder: Path, text: str, copies: list) -> None:
    from nchlib.storage.atomic import replacing

    folder.mkdir(parents=True, exist_ok=True)
    with replacing(folder / "study.json") as draft:
        draft.write_text(text, newline="")
    for fields, path in copies:
        from nchlib.storage.inventory import Stored
        from nchlib.storage.placing import put

        put(stored := Stored.from_json(fields), Path(path))
        print(f"{path}: taken from {stored.path}")
