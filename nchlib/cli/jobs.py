"""The workflow's steps besides `nch run`. Their parameters arrive as JSON on standard input."""

import json
import sys
from argparse import Namespace


def job(options: Namespace) -> None:
    folder = options.folder
    if options.step == "plan":
        from nchlib.study.study import Study

        Study(folder.name, json.load(sys.stdin), folder).write_plan(folder)
    elif options.step == "collect":
        from nchlib.study.collect import collect

        collect(folder)
    else:
        from nchlib.study.analyse import analyse

        for name, settings in json.load(sys.stdin).items():
            analyse(folder, name, settings)
