"""Loading the studies of a Snakefile, as the one object that the rules use."""

import copy
from pathlib import Path
from typing import Any

from nchlib.analyses.listing import rules_for
from nchlib.errors import InputError
from nchlib.rules import configs, options
from nchlib.rules.call import Call, require_known_snakemake
from nchlib.rules.commands import Commands
from nchlib.rules.demands import Demands
from nchlib.rules.inputs import Inputs
from nchlib.rules.outputs import Outputs
from nchlib.rules.planning import Planning, ending_on_bad_input
from nchlib.study.config import our_part, thawed
from nchlib.study.study import STUDY_NAME
from nchlib.study.submission import VARIABLE, Submission, begin

_loaded: dict[tuple[int, Path], "Studies"] = {}  # by the workflow, and the folder of results


class Studies:
    """The inputs, outputs, resources and commands of the rules, for one folder of results."""

    def __init__(self, call: Call, config: dict[str, Any]) -> None:
        submission, loaded = Submission(call.results), None
        if call.is_main_process:
            options.refuse_at_load(call)
            loaded = configs.load_config(call, config)
            submission.write("studies", loaded.frozen())
            submission.write("plugins", loaded.plugins)
        # A job's own Snakemake comes here too, and must see the config as it was submitted.
        frozen = submission.read("studies")
        submission.load_plugins()
        self.written = {name: written for name, (written, *_) in frozen.items()}
        self.given = copy.deepcopy(our_part(config))
        studies = loaded.studies if loaded else thawed(frozen)
        self.variable = VARIABLE
        self.wildcards = {"study": STUDY_NAME, "run": r"[a-z0-9_.-]+"}
        self.analyses = rules_for([each for s in studies.values() for each in s.analyses.values()])
        self.outputs = Outputs(call, studies, self.analyses)
        planning = Planning(call, loaded, submission, self.outputs) if loaded else None
        self.inputs = Inputs(call, planning, self.outputs)
        self.demands = Demands(call, studies, submission)
        self.commands = Commands(call, studies, self.demands)


def load(workflow: Any, config: dict[str, Any]) -> Studies:
    """Read the studies, and leave them in `config["studies"]` for the user's rules.

    Snakemake reads a module anew for each `use rule`, and then gets the same object.
    """
    with ending_on_bad_input():
        require_known_snakemake()
        call = Call(workflow)
        if call.is_main_process and id(workflow) not in (key for key, _ in _loaded):
            begin()
        if (studies := _loaded.get(key := (id(workflow), call.results))) is None:
            studies = _loaded[key] = Studies(call, config)
        elif config.get("studies") not in (None, studies.written, studies.given.get("studies")):
            raise InputError(
                f"two modules with different studies would both write to {call.results}; give "
                "each a `prefix:`"
            )
    config["studies"] = copy.deepcopy(studies.written)
    return studies
