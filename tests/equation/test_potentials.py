import numpy as np
import pytest
import sympy
from support import EXAMPLE_1, FLORY_HUGGINS, MIXTURE, final, simulate

import nchlib
from nchlib import InputError
from nchlib.equation.potentials import make_potential
from nchlib.formulas.formula import FUNCTIONS

SMOOTH_FUNCTIONS = FUNCTIONS.keys() - {"sign", "floor", "ceil", "minimum", "maximum", "where"}
FORMULAS = [
    *(
        f"{name}(phi*phi/2 + 0.1{', phi' * (name in ('arctan2', 'hypot'))})"
        for name in sorted(SMOOTH_FUNCTIONS)
    ),
    "(phi**2 - 1)**2/4",
    "-phi**3/(2 + phi) + 2**phi + phi**phi + phi**-1.5 + phi**1",
    "maximum(phi, 0.5)**2 - minimum(phi**2, 0.3)",
    "where(phi < 0.5, phi**2, log(phi)) + sign(phi - 0.4)*phi",
]
PHI = sympy.Symbol("phi", real=True)
IN_SYMPY = {
    **{f"arc{name}": getattr(sympy, f"a{name}") for name in ("sin", "cos", "tan", "tanh", "tan2")},
    "phi": PHI,
    "log10": lambda a: sympy.log(a, 10),
    "hypot": lambda a, b: sympy.sqrt(a**2 + b**2),
    "maximum": sympy.Max,
    "minimum": sympy.Min,
    "where": lambda condition, a, b: sympy.Piecewise((a, condition), (b, True)),
}


@pytest.mark.parametrize("formula", FORMULAS)
def test_formulas_are_differentiated_as_sympy_does(formula):
    energy = sympy.sympify(formula, IN_SYMPY)
    phi = np.array([0.13, 0.47, 0.81])
    expected = [[float(f.subs(PHI, value)) for value in phi] for f in (energy, energy.diff(PHI))]
    np.testing.assert_allclose(
        make_potential(EXAMPLE_1.replace(potential=formula))(phi), expected, 1e-12
    )


def test_formula_and_python_potentials_match_the_built_in_ones():
    nchlib.register_potential("my_well", lambda p: (p**2 - 1) ** 2 / 4, lambda p: p**3 - p)
    for potential in ("(phi^2 - 1)^2/4", "my_well"):
        np.testing.assert_allclose(
            final(EXAMPLE_1, potential=potential), final(EXAMPLE_1), atol=1e-13
        )
    case = EXAMPLE_1.replace(**FLORY_HUGGINS)
    formula = "theta/2*((1 + phi)*log(1 + phi) + (1 - phi)*log(1 - phi)) - theta_c/2*phi^2"
    np.testing.assert_allclose(final(case, potential=formula), final(case), atol=1e-13)


def test_a_wrong_derivative_is_refused():
    nchlib.register_potential("slip", lambda p: p**4, lambda p: p**3)
    with pytest.raises(InputError, match="not the slope"):
        simulate(EXAMPLE_1, potential="slip")


def test_the_regularised_logarithm_is_smooth_and_finite():
    potential = make_potential(EXAMPLE_1.replace(**FLORY_HUGGINS, log_cutoff=0.05))
    phi = np.linspace(-1.5, 1.5, 300_001)
    energy, slope = potential(phi)
    np.testing.assert_allclose(np.gradient(energy, phi)[1:-1], slope[1:-1], atol=1e-7)
    inside = np.abs(phi) < 0.95
    np.testing.assert_allclose(
        slope[inside], 0.8 * np.arctanh(phi[inside]) - 1.2 * phi[inside], atol=1e-13
    )


def test_phases_reach_the_binodal_and_touching_the_cutoff_is_reported():
    case = MIXTURE.replace(
        **FLORY_HUGGINS, domain=[0, 2], n=64, initial="0.5*sin(pi*x)", tol=1e-4, t_end=50
    )
    run = simulate(case)
    peak = float(run.phi_max[-1])
    assert np.tanh(1.2 / 0.8 * peak) == pytest.approx(peak, abs=1e-3)
    assert (run.status, run.regularised_steps) == ("ok", 0)
    run = simulate(case, log_cutoff=0.2)
    assert (
        run.status == "suspect" and "regularised" in run.status_reason and run.regularised_steps > 0
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (FLORY_HUGGINS | {"initial": "2*x"}, r"initial: .*\|phi\| <= 1"),
        ({"potential": "log(phi)"}, "potential: F or F' is not finite"),
        ({"potential": "phi/0 + 1/0"}, "potential: a constant"),
        ({"initial": "1/x"}, "initial: .*not finite at x = 0,"),
        ({"source": "log(t)"}, "source: .*not finite"),
    ],
)
def test_fields_outside_the_domain_of_the_model_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        simulate(EXAMPLE_1, **changes)
