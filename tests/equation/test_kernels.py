import numpy as np
import pytest
import theory
from support import EXAMPLE_1, final, simulate

import nchlib
from nchlib import Case, InputError
from nchlib.kernels import user_kernels


def growth_rates(kernel, flux, boundary, ndim):
    """The growth rate of one small mode: measured, and by linear theory."""
    lengths, wave = [2.0, 1.5, 1.0][:ndim], 2 * np.pi if boundary == "periodic" else np.pi
    k = wave / np.array(lengths)
    L = theory.exact_symbol(kernel, 0.1, ndim, np.linalg.norm(k))
    G = L if flux == "nonlocal" else k @ k
    expected = -1.5 * G * (0.1**2 * L + 3 * 0.2**2 - 1)
    mode = "*".join(f"cos({value}*{axis})" for value, axis in zip(k, "xyz", strict=False))
    case = Case(
        epsilon=0.1, mobility=1.5, kernel=kernel, flux=flux, boundary=boundary, symbol="exact",
        domain=[[0, length] for length in lengths], n=[9, 6, 5][:ndim], scheme="bdf4",
        initial=f"0.2 + 1e-6*{mode}", t_end=0.2 / abs(expected), steps=60,
    )  # fmt: skip
    start, end = simulate(case).phi.values
    return np.log(end.std() / start.std()) / case.t_end, expected


def make_kernel(name, delta, ndim):
    box = {"domain": [[0, 1]] * ndim, "initial": "x", "t_end": 1}
    return user_kernels.make_kernel(nchlib.Case(epsilon=1, delta=delta, kernel=name, **box))


@pytest.mark.parametrize("ndim", [1, 2, 3])
@pytest.mark.parametrize("boundary", ["periodic", "no_flux"])
@pytest.mark.parametrize("flux", ["nonlocal", "laplacian"])
@pytest.mark.parametrize("kernel", [*theory.SHAPES, "local"])
def test_a_small_mode_grows_as_linear_theory_says(kernel, flux, boundary, ndim):
    measured, expected = growth_rates(kernel, flux, boundary, ndim)
    assert measured == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("ndim", [1, 2, 3])
@pytest.mark.parametrize("name", theory.SHAPES)
def test_exact_symbol_from_tiny_to_large_wavenumbers(name, ndim):
    k = np.r_[0, 1e-6, np.linspace(0.3, 40, 3000)]
    found = make_kernel(name, 0.3, ndim).exact_symbol(k)
    assert (found[0], found[1]) == (0, pytest.approx(1e-12, rel=1e-9))
    expected = [theory.exact_symbol(name, 0.3, ndim, value) for value in k[2::430]]
    np.testing.assert_allclose(found[2::430], expected, rtol=1e-8)


@pytest.mark.parametrize("symbol", ["quadrature", "exact"])
def test_formula_and_python_kernels_match_the_built_in_one(symbol):
    nchlib.register_kernel("my_bell", lambda r, delta: 7 * np.exp(-((r / delta) ** 2)))
    case = EXAMPLE_1.replace(symbol=symbol)
    for kernel in ("3*exp(-r^2/delta^2)", "my_bell"):
        np.testing.assert_allclose(final(case, kernel=kernel), final(case), atol=1e-11)


def test_an_integrable_singularity_is_allowed():
    kernel = make_kernel("exp(-r/delta)/r", 0.1, 2)
    assert kernel.integral == pytest.approx(
        2 / 0.1**2
    )  # 2d times Gamma(1) / Gamma(3), over delta^2
    assert simulate(EXAMPLE_1, kernel="exp(-r/delta)/r").status == "ok"


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("cos(r/delta)*exp(-r/delta)", "non-negative"),
        ("sqrt(1 - r/delta)", "finite"),
        ("0*r", "zero everywhere"),
        ("exp(-r)/r^4", "grows too fast"),
        ("1/(1 + r)^3", "second moment"),
    ],
)
def test_kernels_that_break_the_conditions_are_refused(formula, message):
    with pytest.raises(InputError, match=f"kernel: .*{message}"):
        simulate(EXAMPLE_1, kernel=formula)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"delta": 0.1}, "cannot resolve the kernel"),
        ({"delta": 0.001}, "cannot resolve the kernel"),
        ({"delta": 0.13, "kernel": "top_hat"}, "cannot resolve the kernel"),
        ({"epsilon": 0.1, "delta": 0.2}, r"eps\^2 \(J\*1\) = 1 <= 1"),
        ({"dt": 0.003}, "shrinks to 0.00294118"),
    ],
)
def test_doubts_are_warned_of_and_recorded(changes, message):
    with pytest.warns(nchlib.RunWarning, match=message) as caught:
        run = nchlib.simulate(EXAMPLE_1.replace(**changes))
    assert str(caught[0].message) in run.attrs["warnings"]


def test_no_doubts_where_none_are_due():
    assert simulate(EXAMPLE_1, delta=0.125).attrs["warnings"] == ""  # delta = h, as in the paper
    assert simulate(EXAMPLE_1, delta=0.01, symbol="exact").attrs["warnings"] == ""
