import numpy as np
import pytest
from support import EXAMPLE_1, REFERENCE, REFERENCE_TERMS, distance, final, simulate

from nchlib import Case
from nchlib.analyses.data.published import PAPER_ERRORS


def beside_reference(name, **changes):
    """Our rows and the reference's: time, energy, mass, L2 norm, least and greatest phi."""
    reference = (REFERENCE | REFERENCE_TERMS)[name]
    case = Case(**reference["case"])
    run = simulate(case, **changes)
    assert run.status == "ok"
    at = run.swap_dims(step="t").sel(t=run.time.values)
    norms = [distance(case, field, 0) for field in run.phi.values]
    ours = np.column_stack([run.time, at.energy, at.mass, norms, at.phi_min, at.phi_max])
    return ours, np.array(reference["rows"])


@pytest.mark.parametrize("name", REFERENCE)
def test_reference_solutions(name):
    ours, theirs = beside_reference(name)
    if name == "bubbles":
        np.testing.assert_allclose(ours[:, 1], theirs[:, 1], rtol=0.005)
    else:
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-6)


WIDER = [
    *("allen_cahn", "conserved_allen_cahn", "nonlocal_mobility", "laplacian_mobility"),
    *("fractional_copolymer", "kernel_as_written"),
]
BY_ACCURACY = {"steps": None, "scheme": None, "accuracy": 1e-7, "verify": "auto"}


@pytest.mark.parametrize("name", WIDER)
def test_reference_solutions_by_accuracy(name):
    np.testing.assert_allclose(*beside_reference(name, **BY_ACCURACY), rtol=0, atol=1e-6)


def beside_reference_of_terms(name):
    return beside_reference(name, accuracy=1e-5 if name == "obstacle" else 1e-7, verify=True)


@pytest.mark.parametrize("name", REFERENCE_TERMS)
def test_reference_solutions_with_terms_and_regions(name):
    allowed = 1e-4 if name == "obstacle" else 1e-6
    np.testing.assert_allclose(*beside_reference_of_terms(name), rtol=0, atol=allowed)


def test_the_papers_crank_nicolson_errors():
    case = EXAMPLE_1.replace(n=100, scheme="cn", beta=2, energy_scale=1e4, relax=False)
    fields = [final(case, steps=2**power) for power in range(3, 10)]
    errors = [distance(case, *fields[i : i + 2]) for i in range(6)]
    np.testing.assert_allclose(errors, PAPER_ERRORS["cn"], rtol=0.05)
