"""`nch _job`, the hidden command that the workflow's rules call."""

import json
import sys
from argparse import Namespace
from pathlib import Path

from nchlib.study.submission import Submission


def job(options: Namespace) -> int:
    """Carry out one step of the workflow: plan, solve, collect, search or analyse.

    The instructions come from the `Submission`, and an analysis's `Listing` from standard input.
    """
    folder, submission = options.results / options.study, Submission(options.results)
    if options.step in ("solve", "search", "analyse"):
        submission.load_plugins()
    if options.step == "plan":
        plan(folder, **submission.read("plan")[options.study])
    elif options.step == "solve":
        from nchlib.cli.batch import Batch

        orders = submission.read("solve")[f"{options.study}/{options.name}"]["tasks"]
        return Batch(orders, options.threads, options.communicator).supervise()
    elif options.step == "collect":
        from nchlib.study.collect import collect

        collect(folder)
    elif options.step == "search":
        from nchlib.study.searches import carry_out

        order = submission.read("search")[f"{options.study}/{options.name}"]
        carry_out(folder, options.name.partition("/")[2], order, options.threads)
    else:
        from nchlib.analyses.listing import Listing
        from nchlib.study.analyse import analyse

        analyse(folder, Listing(*json.load(sys.stdin)))
    return 0


def plan(folder: Path, text: str, copies: list, earlier_configs: list) -> None:
    """Write `text` to the folder's study.json, and copy in the runs that exist elsewhere.

    `copies` pairs the fields of each `Stored` run with its new path. `earlier_configs` are recorded
    so that `nch prune` keeps their runs.
    """
    from nchlib.results.plan import remember_configs
    from nchlib.storage.atomic import replacing

    folder.mkdir(parents=True, exist_ok=True)
    remember_configs(folder, earlier_configs)
    with replacing(folder / "study.json") as draft:
        draft.write_text(text, newline="")
    for fields, path in copies:
        from nchlib.results.inventory import Stored
        from nchlib.results.placing import put

        put(stored := Stored.from_json(fields), Path(path))
        print(f"{path}: taken from {stored.path}")
