import itertools
import os
import signal
import sys

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def here(tmp_path, monkeypatch):
    """An empty working directory."""
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def nch(capsys):
    """Call the command in this process; returns its exit status and everything it printed."""
    from nchlib.cli import main

    def call(*arguments):
        status = main([str(argument) for argument in arguments])
        printed = capsys.readouterr()
        return status, printed.out + printed.err

    return call


@pytest.fixture
def interrupt(monkeypatch):
    """Make a call, and send this process SIGTERM at the given step, after `skip` runs reach it."""
    from nchlib.running.checkpointing import Checkpointer

    def call_until(number, function, *arguments, skip=0):
        on_step, seen = Checkpointer.on_step, itertools.count()

        def signalling(self, step):
            if step.number == number and next(seen) == skip:
                os.kill(os.getpid(), signal.SIGTERM)
            on_step(self, step)

        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(Checkpointer, "on_step", signalling)
            function(*arguments)

    return call_until


@pytest.fixture(autouse=True)
def own_names(monkeypatch):
    """What a test registers is forgotten after it, or when it calls this."""
    from nchlib import registry
    from nchlib.analyses.analysis import ANALYSES
    from nchlib.plugins import loading

    stores = [registry.user_kernels, registry.user_potentials, registry.user_terms]
    stores += [registry.origins]
    stores += [registry.schemes.own, ANALYSES.own, loading._loaded, loading.own_code]
    monkeypatch.setattr("sys.path", [*sys.path])
    before = [store.copy() for store in stores]

    def forget():
        for store, held in zip(stores, before, strict=True):
            store.clear()
            store.update(held)

    yield forget
    forget()
