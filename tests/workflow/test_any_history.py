"""Whatever was done to a project, one call leaves the numbers that a fresh folder would get."""

import contextlib
import os
import random
import shutil
import signal
import subprocess
import time
from functools import cache

import numpy as np
import pandas as pd
import pytest
import yaml
from support import call, configure, load, simulate, snakemake, snakemake_command, solvings

import nchlib
from nchlib import Case
from nchlib.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::nchlib.RunWarning")
LINE = {"domain": [-1, 1], "n": 12, "dt": 0.005, "verify": False}


@cache
def fresh(epsilon, t_end, seed, start, scratch):
    """`start` is None for a random field, or else its values."""
    initial = "random"
    if start:
        np.save(initial := str(scratch / "start.npy"), start)
    run = simulate(Case(**LINE, epsilon=epsilon, t_end=t_end, seed=seed, initial=initial))
    return tuple(run.phi.values[-1]), float(run.energy[-1])


def what_it_is(attributes):
    keys = yaml.safe_load(attributes["case"]) | {"threads": 1}
    return str(keys | {"initial": attributes.get("initial_sha256", keys["initial"])})


class Project:
    """Three studies: a sweep, one that may share its runs, and one that starts from a file."""

    def __init__(self, scratch, seed):
        self.scratch, self.folder, self.rng = scratch, scratch / "0", random.Random(seed)
        self.names = ["a", "b", "c"]
        self.epsilons, self.ends = [0.3, 0.3, 0.3], [0.02, 0.02, 0.02]
        self.seeds, self.more_keys, self.chained = [0, 1], False, False
        self.old_tables = []
        self.write_config()
        self.edit_the_initial_file()

    def sweep_run(self, seed):
        return f"seed-{seed}" + "_mobility-1" * self.more_keys

    def write_config(self):
        sweeps = [{"seed": self.seeds} | ({"mobility": [1]} if self.more_keys else {}), {}, {}]
        upstream = f"../results/{self.names[0]}/runs/{self.sweep_run(self.seeds[0])}.nc"
        starts = ["random", "random", upstream if self.chained else "field.npy"]
        studies = {
            name: {"case": LINE | {"epsilon": eps, "t_end": end, "initial": start}, "sweep": sweep}
            for name, eps, end, start, sweep in zip(
                self.names, self.epsilons, self.ends, starts, sweeps, strict=True
            )
        }
        configure(self.folder, **studies)

    def expected(self):
        def run(study, seed=0, start=None):
            return fresh(self.epsilons[study], self.ends[study], seed, start, self.scratch)

        start = run(0, self.seeds[0])[0] if self.chained else self.field
        return [
            {self.sweep_run(seed): run(0, seed) for seed in self.seeds},
            {"run": run(1)},
            {"run": run(2, start=start)},
        ]

    def some(self, pattern):
        found = sorted(self.folder.glob(pattern))
        return self.rng.sample(found, min(1, len(found)))

    def edit_a_case(self):
        values, choices = self.rng.choice(
            [(self.epsilons, [0.3, 0.4]), (self.ends, [0.02, 0.03, 0.04])]
        )
        values[self.rng.randrange(3)] = self.rng.choice(choices)

    def edit_the_sweep(self):
        self.seeds = self.rng.sample(range(3), self.rng.randint(1, 3))
        self.more_keys = self.rng.random() < 0.5

    def edit_the_names(self):
        self.names = self.rng.sample("abcd", 3)

    def edit_the_chain(self):
        self.chained = not self.chained

    def edit_the_initial_file(self):
        self.field = tuple(np.sin(np.arange(12) * np.pi / 6) / self.rng.choice([2, 3]))
        np.save(path := self.folder / "config" / "field.npy", self.field)
        os.utime(path, (1, 1))

    def copy_the_project(self):
        left_out = shutil.ignore_patterns(*self.rng.choice([[], [".snakemake"], [".*"]]))
        copy = self.scratch / str(int(self.folder.name) + 1)
        self.folder = shutil.copytree(self.folder, copy, ignore=left_out, copy_function=shutil.copy)

    def copy_a_run_over_another(self):
        for source in self.some("results/*/*/*.nc"):
            for target in self.some("results/*/runs/*.nc"):
                before = target.stat()
                target.write_bytes(source.read_bytes())
                os.utime(target, ns=(before.st_atime_ns, before.st_mtime_ns))

    def copy_back_an_old_table(self):
        for path in self.some("results/*/runs.csv"):
            path.write_bytes(self.rng.choice(self.old_tables))

    def delete(self):
        kinds = ["*/runs/*.nc", "*/runs/*.nc", "*/runs.csv", "*/s*.*", "*/.made", "*"]
        for path in self.some(f"results/{self.rng.choice(kinds)}"):
            shutil.rmtree(path) if path.is_dir() else path.unlink()

    def cut_a_run_short(self):
        for path in self.some("results/*/runs/*.nc"):
            os.truncate(path, path.stat().st_size // 2)

    def touch(self):
        for pattern in ("config/*", "results/*/*.*", "results/*/runs/*.nc"):
            for path in self.some(pattern):
                os.utime(path, (when := time.time() + self.rng.choice([-1e6, 0, 1e6]), when))

    def extend_by_hand(self):
        for path in self.some("results/*/runs/*.nc"):
            with contextlib.suppress(nchlib.InputError):  # it may be cut short, or long already
                nchlib.extend(path, 0.04, dt=self.rng.choice([0.005, 0.01]))

    def prune(self):
        with contextlib.chdir(self.folder):
            assert main(["prune"]) == 0

    def kill(self):
        self.edit_a_case()
        self.write_config()
        with self.losing_nothing():
            self.stopped_call()

    CHANGES = (
        *(edit_a_case, edit_a_case, edit_the_sweep, edit_the_names, edit_the_chain),
        *(edit_the_initial_file, copy_the_project, copy_a_run_over_another, copy_back_an_old_table),
        *(delete, delete, cut_a_run_short, touch, extend_by_hand, prune, kill),
    )

    @contextlib.contextmanager
    def losing_nothing(self):
        before = solvings(self.folder)
        yield
        after = solvings(self.folder)
        assert before.keys() <= after.keys()
        solved = [what_it_is(run) for when, run in after.items() if when not in before]
        whole = {what_it_is(run) for run in before.values() if "extensions" not in run}
        assert len(solved) == len(set(solved) - whole)

    def call_and_check(self):
        with self.losing_nothing():
            self.whole_call()
        for name, runs in zip(self.names, self.expected(), strict=True):
            results = self.folder / "results" / name
            energies = [energy for _, energy in runs.values()]
            table = pd.read_csv(results / "runs.csv")
            assert list(table["path"]) == [f"runs/{run}.nc" for run in runs]
            for found in (table, load(results / "summary.nc"), nchlib.open_study(results)):
                np.testing.assert_allclose(np.ravel(found["final_energy"]), energies, rtol=1e-11)
            for run, (field, _) in runs.items():
                stored = load(results / "runs" / f"{run}.nc")
                assert stored.sizes["time"] == 2
                np.testing.assert_allclose(stored.phi[-1], field, atol=1e-13)
            self.old_tables.append((results / "runs.csv").read_bytes())

    def live(self, rounds, changes):
        self.call_and_check()
        for _ in range(rounds):
            for change in self.rng.sample(self.CHANGES, changes):
                print(change.__name__)
                change(self)
                self.write_config()
            self.call_and_check()


class InThisProcess(Project):
    def whole_call(self):
        call(self.folder)

    def stopped_call(self):
        with contextlib.suppress(pytest.fail.Exception):  # it may have nothing to solve
            self.interrupt(self.rng.randint(1, 4), call, self.folder)


class WithSnakemake(Project):
    def whole_call(self):
        snakemake(self.folder)

    def stopped_call(self):
        command = snakemake_command(self.folder)
        with subprocess.Popen(command, start_new_session=True, stderr=subprocess.PIPE) as process:
            for line in process.stderr:
                if b"rule solve" in line:
                    break
            time.sleep(self.rng.uniform(0, 1))
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
        shutil.rmtree(self.folder / ".snakemake" / "locks", ignore_errors=True)  # as --unlock


@pytest.mark.long
@pytest.mark.parametrize("seed", range(4))
def test_any_history_in_this_process(tmp_path, interrupt, seed):
    project = InThisProcess(tmp_path, seed)
    project.interrupt = interrupt
    project.live(rounds=10, changes=3)


@pytest.mark.long
def test_any_history_with_snakemake(tmp_path):
    project = WithSnakemake(tmp_path, seed=0)
    project.live(rounds=7, changes=5)
    assert "Nothing to be done" in snakemake(project.folder)
