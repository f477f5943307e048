"""Schemes that the package has never heard of run, resume and extend like its own."""

import numpy as np
import pytest
from support import EXAMPLE_1, contents, final, load, simulate

import nchlib
from nchlib import registry
from nchlib.costs.estimates import estimate
from nchlib.schemes.scheme import Scheme


class Plain(Scheme):
    def rate(self, phi):
        return -self.space.flux_at(phi)(
            self.space.interaction(phi) + self.equation.potential(phi)[1]
        )


class Heun(Plain):
    order, pairs = 2, 4

    def attempt(self, t, dt, order):
        phi = self.space.field()
        first = self.rate(phi)
        return self.trial(dt, phi + dt / 2 * (first + self.rate(phi + dt * first)))


class BackwardEuler(Plain):
    """Implicit, and with a memory of its own."""

    order, sweeps = 1, 0
    SAVED = (*Scheme.SAVED, "sweeps")

    @classmethod
    def conflicts(cls, case):
        yield from super().conflicts(case)
        if case.kernel == "local":
            yield "kernel: too stiff for fixed-point sweeps; choose another"

    def attempt(self, t, dt, order):
        old = new = self.space.field()
        while max(map(abs, self.space.extremes(gap := old + dt * self.rate(new) - new))) > 1e-13:
            new, self.sweeps = new + gap, self.sweeps + 1
        return self.trial(dt, new)

    def attributes(self):
        return {"sweeps": self.sweeps}


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    for name, scheme in {"heun": Heun, "backward_euler": BackwardEuler}.items():
        monkeypatch.setitem(registry.schemes._builtin_entries(), name, scheme)


@pytest.mark.parametrize("boundary", ["periodic", "truncated"])
@pytest.mark.parametrize("scheme", ["heun", "backward_euler"])
def test_they_converge_at_their_order(scheme, boundary):
    case = EXAMPLE_1.replace(boundary=boundary, n=10)
    exact = final(case, scheme="bdf4", steps=512)
    runs = [simulate(case, scheme=scheme, steps=steps) for steps in (64, 128)]
    coarse, fine = (np.abs(run.phi.values[-1] - exact).max() for run in runs)
    assert np.log2(coarse / fine) == pytest.approx(registry.schemes[scheme].order, abs=0.1)
    assert runs[0].status == "ok"


@pytest.mark.parametrize("scheme", ["heun", "backward_euler"])
def test_they_resume_and_extend(tmp_path, interrupt, scheme):
    case = EXAMPLE_1.replace(scheme=scheme, steps=64, snapshots=[0.0101, 0.05])
    nchlib.run(case, tmp_path / "whole.nc")
    interrupt(20, nchlib.run, case, tmp_path / "run.nc")
    nchlib.run(case, tmp_path / "run.nc")
    assert contents(tmp_path / "run.nc") == contents(tmp_path / "whole.nc")
    nchlib.extend(tmp_path / "run.nc", 0.1)
    longer = final(case, t_end=0.1, steps=128, snapshots=1)
    np.testing.assert_allclose(load(tmp_path / "run.nc").phi[-1], longer, atol=1e-12)


def test_they_state_their_cost_and_what_they_go_with():
    long = EXAMPLE_1.replace(steps=10**7)
    ratio = estimate(long.replace(scheme="heun")).seconds / estimate(long).seconds
    assert ratio == pytest.approx(4, rel=0.01)
    with pytest.raises(nchlib.InputError, match="tol: `scheme: heun` takes only equal steps"):
        EXAMPLE_1.replace(scheme="heun", tol=1e-3)
    with pytest.raises(nchlib.InputError, match="source: `scheme: heun` takes none"):
        EXAMPLE_1.replace(scheme="heun", source="x")
    with pytest.raises(nchlib.InputError, match="too stiff"):
        EXAMPLE_1.replace(scheme="backward_euler", kernel="local")
