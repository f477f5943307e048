"""The judge, which gives a run its `status`: ok, suspect or diverged.

The modified energy falls even in a run that has gone wrong. So the judge looks instead at the true
energy, xi, the mass, the convergence of CG, and the cutoff of the logarithm. docs/method.md lists
the tests. The total fall, below, is the initial energy minus the lowest energy of the run.
"""

from collections.abc import Iterator
from typing import NamedTuple

from nchlib.schemes.scheme import ENERGY_NOISE, Fault, Scheme
from nchlib.stepping.observer import Observer
from nchlib.stepping.stepper import Step

# A run is suspect if E climbs above its lowest value so far by either of these fractions: of the
# total fall, or of the size of E itself.
CLIMB_SHARE_OF_FALL = 0.05
CLIMB_SHARE_OF_ENERGY = 5e-4
# Smaller rises count once there are this many, and they add up to this fraction of the total fall.
OSCILLATION_RISES = 10
OSCILLATION_SHARE_OF_FALL = 1e-4
XI_TOLERANCE = 0.1  # on |xi - 1|
# A run with equal steps has stalled if its dissipation, the sum of dt M (G mu, mu), is this many
# times the fall of its energy. In a sound run, even a stiff one, the factor is at most a few.
STALL_RATIO = 100.0
STEPS_OF_TRANSIENT = (
    2  # these first steps, in which a rough field relaxes, are left out of that sum
)
# The drift of the mean of phi that rounding can explain, relative to the largest |phi|.
MASS_NOISE = {"float64": 1e-11, "float32": 1e-5}


class Verdict(NamedTuple):
    """A run's `status` and `status_reason`. The reason is empty if the status is "ok"."""

    status: str
    reason: str


class Judge(Observer):
    """Gathers evidence of instability at every step, and gives a `verdict` on the run so far."""

    SAVED = (
        *("first", "last", "lowest", "climb", "climb_time"),
        *("rises", "rise_total", "rise_time", "dissipated", "work", "power"),
        *("events", "regularised_steps", "phi_range"),
    )

    def __init__(self, scheme: Scheme) -> None:
        self._scheme, self._equation = scheme, scheme.equation
        self._case = case = scheme.equation.case
        self._volume = scheme.equation.geometry.volume
        self._regularised_beyond = scheme.equation.potential.regularised_beyond
        self._energy_noise, self._mass_noise = (
            ENERGY_NOISE[case.precision],
            MASS_NOISE[case.precision],
        )
        # The initial, the latest and the lowest energy, each minus the work of the terms until
        # then.
        self.first = self.last = self.lowest = 0.0
        self.climb = self.climb_time = 0.0  # the highest climb above `lowest`, and its time
        # The number of steps on which the energy rose, the sum of the rises, and the time of the
        # first.
        self.rises, self.rise_total, self.rise_time = 0, 0.0, 0.0
        # The energy that the equation would have dissipated, an upper bound on the work of the
        # terms, and their power in the latest step.
        self.dissipated = self.work = self.power = 0.0
        self.events: dict[str, str] = {}  # the message of the first fault of each kind
        self.regularised_steps = 0
        self.phi_range = [0.0, 0.0]  # the extremes of phi when the energy was lowest

    def on_step(self, step: Step) -> None:
        """Follow the energy, and record the first fault in xi, the mass, CG or the logarithm."""
        if step.number == 0:
            self.first = self.last = self.lowest = step.energy
            self.phi_range = [step.phi_min, step.phi_max]
        if self._equation.driving_terms:
            self._add_source_work(step)
        energy = step.energy - self.work
        if energy < self.lowest:
            self.lowest = energy
            self.phi_range = [step.phi_min, step.phi_max]
        elif energy - self.last > self._energy_noise * self._scheme.energy_size:
            self._note_rise(energy, step.t)
        self.last = energy
        if step.number > STEPS_OF_TRANSIENT:
            self.dissipated += step.step_size * step.prediction.dissipation

        peak = max(step.phi_max, -step.phi_min)
        if abs(step.xi - 1) > XI_TOLERANCE:
            self.events.setdefault("xi", f"xi strayed to {step.xi:.3g} at t = {step.t:.4g}")
        drift = step.mass - step.mean * self._volume
        if abs(drift) > self._mass_noise * self._volume * peak:
            self.events.setdefault("mass", f"the mass drifted by {drift:.2g} at t = {step.t:.4g}")
        if not step.converged:
            self.events.setdefault("cg", f"CG did not converge at t = {step.t:.4g}")
        if peak > self._regularised_beyond or step.prediction.peak > self._regularised_beyond:
            self.regularised_steps += 1
            message = (
                f"|phi| passed {self._regularised_beyond:g}, where the logarithm is regularised"
            )
            if step.number == 0:
                self.events["start"] = f"in the initial field, {message}"
            elif "start" not in self.events:
                self.events.setdefault("log", f"{message}, at t = {step.t:.4g}")

    def _add_source_work(self, step: Step) -> None:
        """Add an upper bound on the terms' work in this step.

        Their power is known only once in each step, so the work cannot be integrated exactly.
        """
        powers = (self.power, step.prediction.power)
        self.work += step.step_size * (max(powers) + 0.5 * max(map(abs, powers)))
        self.power = step.prediction.power
        # A source that starts from a field at rest has no power at first, although it does work.
        if step.number <= STEPS_OF_TRANSIENT:
            self.work = max(self.work, step.energy - self.lowest)

    def _note_rise(self, energy: float, t: float) -> None:
        if not self.rises:
            self.rise_time = t
        self.rises += 1
        self.rise_total += energy - self.last
        if energy - self.lowest > self.climb:
            self.climb, self.climb_time = energy - self.lowest, t

    def verdict(self, divergence: Fault | None = None) -> Verdict:
        """The verdict on the steps so far. `divergence` is the fault that ended the run, if any."""
        causes = dict(() if self._equation.is_random else self._energy_faults()) | self.events
        if divergence:
            causes = {"diverged": divergence.text} | causes
        if not causes:
            return Verdict("ok", "")
        cures = self._cures(causes, divergence and divergence.kind)
        reason = f"{'; '.join(causes.values())}. To mend it, {', or '.join(cures)}."
        return Verdict("diverged" if divergence else "suspect", reason)

    def _energy_faults(self) -> Iterator[tuple[str, str]]:
        """Yield the kind and message of a fault in the energy: oscillation, a climb or a stall."""
        fall = self.first - self.lowest
        noise = 10 * self._energy_noise * self._scheme.energy_size
        what = (
            "the energy, less the source's work," if self._equation.driving_terms else "the energy"
        )
        allowed = min(
            CLIMB_SHARE_OF_FALL * fall, CLIMB_SHARE_OF_ENERGY * max(abs(self.first), fall)
        )
        if (
            self.rises >= OSCILLATION_RISES
            and self.rise_total > OSCILLATION_SHARE_OF_FALL * fall + noise
        ):
            yield (
                "energy",
                (
                    f"{what} oscillates or climbs from t = {self.rise_time:.4g}: it rose on "
                    f"{self.rises} steps, to {self.climb:.2g} above its lowest"
                ),
            )
        elif self.climb > allowed + noise:
            yield "energy", f"{what} rose by {self.climb:.2g} at t = {self.climb_time:.4g}"
        elif self._case.tol is None and self.dissipated > STALL_RATIO * (fall + noise):
            yield (
                "stall",
                (
                    f"the field lags from the start: the energy fell by {fall:.2g}, "
                    f"where the equation would dissipate {self.dissipated:.2g}"
                ),
            )

    def _cures(self, causes: dict[str, str], divergence: str | None) -> Iterator[str]:
        """Yield advice on these faults. `divergence` is the kind of a fatal `Fault`, if any."""
        case, equation = self._case, self._equation
        if "start" in causes:  # no choice of steps can mend that
            limit = f"{self._regularised_beyond:.12g}"
            yield f"scale `initial` to stay within |phi| < {limit}, as by a factor of 0.99"
            if len(causes) == 1:
                yield "lower log_cutoff if phi truly comes that close to 1"
                return
        if divergence == "term":
            keys = " and ".join(f"`{term.key}`" for term in equation.driving_terms)
            yield f"make {keys} finite up to t_end"
            return
        if divergence == "overfull":
            yield "add less mass, or stop before then"
            return
        if divergence and equation.flux.mobility_varies:
            yield "make `mobility` finite wherever phi goes"
        if divergence == "no step":
            yield "check that `potential` and `source` are smooth there, or allow a larger error"
        else:
            adaptive = self._scheme.is_adaptive() and not equation.is_random
            equal = "lower dt" + " (or set tol, for adaptive steps)" * adaptive
            yield "lower tol" if case.tol else equal
        max_curvature = self._scheme.equation.potential.curvature_range(*self.phi_range)[1]
        yield from self._scheme.cures(causes, max_curvature)
        if "log" in causes:
            if not equation.is_random:
                yield "use `scheme: implicit`, which needs no cutoff"
            yield "lower log_cutoff if phi truly comes that close to 1"
        if "mass" in causes and case.precision != "float64":
            yield "set precision: float64"
