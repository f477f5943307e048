"""`help`, `inspect.signature` and editors all show the keys that the model defines."""

import inspect
import pydoc
import subprocess
import sys
import typing

from nchlib import Case


def keywords(function):
    parameters = inspect.signature(function).parameters.values()
    return {each.name: each.default for each in parameters if each.kind is each.KEYWORD_ONLY}


def test_help_lists_every_key_with_its_default_and_description():
    page = pydoc.render_doc(Case, renderer=pydoc.plaintext)
    text = " ".join(page.replace("|", " ").split())
    for key, field in Case.model_fields.items():
        shown = (field.json_schema_extra or {}).get("shown_default", repr(field.default))
        default = "required" if field.is_required() else f"default {shown}"
        assert f" {key} : {default} {field.description} " in text
    assert " n : default 100 " in text and " delta : default `epsilon` " in text


def test_the_signature_has_every_key_before_and_after_the_first_case():
    # Pydantic replaces the signature when it builds the validator, so this needs a new process.
    code = "import inspect, nchlib; print(*inspect.signature(nchlib.Case).parameters)"
    before = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert before == [*Case.model_fields, "keys"]
    Case(epsilon=0.1, initial="random", t_end=1)
    after = keywords(Case)
    assert list(after) == list(Case.model_fields) and after["n"] == 100


def test_the_overload_for_editors_has_the_keys_of_the_model():
    listed = keywords(typing.get_overloads(Case.__init__)[0])
    assert list(listed) == list(Case.model_fields)
    for key, default in keywords(Case).items():
        assert (listed[key] is inspect.Parameter.empty) == (default is inspect.Parameter.empty), key
