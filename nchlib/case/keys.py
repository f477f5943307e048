"""Every key of a case, with its type, its default and its line in the reference."""

from typing import Any

from pydantic import BaseModel, ConfigDict, Field

from nchlib import registry
from nchlib.case import key_types as kinds
from nchlib.case import named_keys
from nchlib.case.initial_keys import Index, Initial, InitialMap


def _key(description: str, default: Any = ..., shown: str | None = None) -> Any:
    """`shown` words a default that is not a value."""
    extra: Any = {"shown_default": shown} if shown else None
    return Field(default, description=description, json_schema_extra=extra)


class Keys(BaseModel):
    # Only `Case` is ever made, so this class need not spend start-up time on a validator.
    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)

    parameters: named_keys.Parameters = _key(
        "Numbers of your own for any formula, as `{radius: 0.3}`; sweep each by its name.", None
    )
    epsilon: kinds.Positive = _key("Interface parameter.")
    delta: kinds.Positive = _key("Kernel width.", None, "`epsilon`")
    mobility: kinds.Mobility = _key("The mobility M: a number, or a formula in `phi`.", 1.0)
    domain: kinds.Domain = _key(
        "`[low, high]` for each of one to three axes.", ((-1.0, 1.0), (-1.0, 1.0))
    )
    n: kinds.Counts = _key("Cells along every axis, or a list with a count for each.", 100)
    boundary: kinds.Boundary = _key(
        "`periodic`, `no_flux` or `truncated`; or a list of the first two, one for each axis.",
        "periodic",
    )
    flux: kinds.Flux = _key("G: L as in the paper, -Laplacian, 1, or 1 less the mean.", "nonlocal")
    kernel: kinds.KernelName = _key(
        "`gaussian`, `exponential`, `top_hat`, `bump`, `local`, `fractional`, or a formula in `r`, "
        "`x`, `y`, `z` and `delta`.",
        "gaussian",
    )
    kernel_scaling: kinds.Scaling = _key(
        "Scale a formula to second moment 2d, or keep its amplitude.", "moment"
    )
    fractional_order: kinds.Share | None = _key("s in L = (-Laplacian)^s, for `fractional`.", None)
    long_range: kinds.NonNegative = _key("Strength of the Ohta-Kawasaki term.", 0.0)
    symbol: kinds.Symbol = _key(
        "Sample the kernel on the grid, or use its Fourier transform.", "quadrature"
    )
    potential: kinds.PotentialName = _key(
        "`double_well`, `flory_huggins` or a formula in `phi`.", "double_well"
    )
    theta: kinds.Positive | None = _key("Temperature of `flory_huggins`.", None)
    theta_c: kinds.NonNegative | None = _key("Critical temperature of `flory_huggins`.", None)
    log_cutoff: kinds.Fraction = _key(
        "`flory_huggins` is regularised within this distance of -1 and 1.", 1e-4
    )
    source: kinds.Source | None = _key(
        "A formula in `x`, `y`, `z`, `t`, added to phi_t; or `manufactured`, to fit `exact`.", None
    )
    noise: kinds.NonNegative = _key("Temperature of thermal noise.", 0.0)
    exact: kinds.Exact | None = _key("The solution, as a formula in `x`, `y`, `z`, `t`.", None)
    initial: Initial = _key(
        "A formula in `x`, `y`, `z`; `random`; a file's path; in Python, an array or a function. "
        "Beside `exact`, that by default."
    )
    initial_variable: str | None = _key(
        "The array or column to take from a file with several.", None
    )
    initial_time: kinds.Number | None = _key(
        "The snapshot to take from a NetCDF file.", None, "the last"
    )
    initial_index: Index | None = _key(
        "The entry to take along an array's one extra axis, such as time; -1 is the last.", None
    )
    initial_map: InitialMap | None = _key(
        "A formula in `value` that turns a file's own numbers into phi, as `2*value - 1`.", None
    )
    initial_noise: kinds.NonNegative = _key("Amplitude of noise added to any `initial`.", 0.0)
    resample: bool = _key("Carry a file's field over from another grid.", False)
    phi_a: kinds.Number = _key("Mean of a `random` field.", 0.0)
    phi_b: kinds.NonNegative = _key("Amplitude of a `random` field.", 0.1)
    seed: kinds.Seed = _key("Seed of a `random` field, of `initial_noise` and of `noise`.", 0)
    scheme: kinds.Scheme = _key(
        "Time scheme; with adaptive steps, the highest order to use.",
        None,
        "`implicit`; `bdf2` beside `dt`, `steps` or `tol`",
    )
    t_end: kinds.Positive = _key("Final time.")
    dt: kinds.Positive | None = _key(
        "Time step, shrunk to divide `t_end`; with `tol`, the first step.", None
    )
    steps: kinds.Count | None = _key("Number of equal steps, in place of `dt`.", None)
    tol: kinds.Fraction | None = _key("Relative error per step; turns on adaptive steps.", None)
    accuracy: kinds.Fraction = _key(
        "Relative error allowed to the whole run. It chooses the steps, unless `dt`, `steps` or "
        "`tol` does.",
        None,
        "`1e-3`; `2e-2` beside `dt`, `steps` or `tol`",
    )
    accuracy_of: kinds.Measure = _key("What `accuracy` applies to.", "field")
    verify: kinds.Verify = _key(
        "Measure the error by further runs: `true`, `false`, `grid` (in space too), or `auto` "
        "(unless the run is large).",
        "auto",
    )
    beta: kinds.NonNegative = _key(
        "Stabilisation of the ESI-SAV schemes.", None, "F'' in the phases: 2 for the double well"
    )
    energy_scale: kinds.EnergyScale = _key("The constant C in R = exp(E/C).", "auto")
    relax: bool = _key("Reset the modified energy to the true one after each step.", True)
    solver: kinds.Solver = _key("`auto` is `cg` on `truncated` and `fft` elsewhere.", "auto")
    precision: kinds.Precision = _key("Precision of the fields; sums are float64.", "float64")
    snapshots: kinds.Snapshots = _key(
        "Times to store: a list, a count, `{log: count}` or a range.", None, "0 and `t_end`"
    )
    fields: kinds.DerivedFields = _key(
        "More to store at each snapshot, from `mu` and `energy_density`.", None
    )
    steady_tol: kinds.Positive | None = _key("Stop once the energy's rate stays under this.", None)
    probes: named_keys.Probes = _key(
        "Series to record, as `{centre: {at: [0, 0]}, solid: {mean: (1 + phi)/2}}`.", None
    )
    events: named_keys.Events = _key("Comparisons to time, as `{gone: centre < 0}`.", None)
    stop_at: str | None = _key("The event at which to stop.", None)
    threads: kinds.Count | None = _key(
        "Threads for the `fft` solver.", None, "1; a workflow goes by the grid's size"
    )
    ranks: kinds.Count | None = _key(
        "MPI processes that share the run, in a study or a script; it changes no result.",
        None,
        "1; under `mpiexec`, `nch run` takes all",
    )
    checkpoint_seconds: kinds.NonNegative = _key(
        "Wall-clock time between checkpoints; 0 keeps only those made on a signal.", 300.0
    )


# These change how a run is carried out, but none of its numbers.
EXECUTION_KEYS = ("threads", "ranks", "checkpoint_seconds")
# These judge a run, and beside `dt`, `steps` or `tol` change none of its fields.
JUDGING_KEYS = ("accuracy", "accuracy_of", "verify")
# Any of these can set the steps.
STEP_KEYS = ("steps", "dt", "tol", "accuracy")
# These choose how to solve a problem, not which.
METHOD_KEYS = (
    *("scheme", "dt", "steps", "tol", "beta", "energy_scale", "relax", "solver", "precision"),
    *JUDGING_KEYS,
    *EXECUTION_KEYS,
)


def accuracy_drives(case: Keys) -> bool:
    """Is it left to `accuracy` to choose the steps?"""
    return case.dt is None and case.steps is None and case.tol is None


def starts_from_noise(case: Keys) -> bool:
    return case.initial == "random" or case.initial_noise > 0


def mobility_varies(case: Keys) -> bool:
    return isinstance(case.mobility, str)


def is_fractional(case: Keys) -> bool:
    return case.kernel == "fractional" and case.kernel not in registry.user_kernels
