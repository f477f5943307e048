import numpy as np
import pytest
import theory
from support import EXAMPLE_3, MIXTURE, simulate

from nchlib.model.problem import Problem


def test_example_3_stops_at_its_true_steady_state():
    case = EXAMPLE_3.replace(phi_a=0.1, phi_b=0.001, tol=1e-3, t_end=1e4, snapshots=[0, 1, 9000])
    stopped, whole = simulate(case, steady_tol=1e-9), simulate(case)
    assert (stopped.stop_reason, stopped.status) == ("steady", "ok")
    assert list(stopped.time.values) == [0, 1, float(stopped.t[-1])] and 10 < stopped.t[-1] < 2000
    assert float(stopped.energy[-1]) == pytest.approx(float(whole.energy[-1]), rel=1e-5)
    assert float(stopped.phi[-1].max()) == float(stopped.phi_max[-1])


@pytest.mark.parametrize("stepping", [{"tol": 1e-3}, {"dt": 5e-3}])
@pytest.mark.parametrize("boundary", ["periodic", "truncated"])
@pytest.mark.parametrize("phi_b", [1e-3, 1e-8, 1e-13])
def test_never_on_the_plateau(phi_b, boundary, stepping):
    case = MIXTURE.replace(
        domain=[0, 1], n=24, boundary=boundary, phi_a=0.1, phi_b=phi_b, t_end=100
    )
    run = simulate(case, steady_tol=1e-4, **stepping)
    assert run.stop_reason == "steady" and np.ptp(run.phi.values[-1]) > 1.8


def test_a_stable_uniform_state_is_steady():
    run = simulate(MIXTURE, phi_a=0.8, phi_b=0.01, tol=1e-3, t_end=100, steady_tol=1e-10)
    assert run.stop_reason == "steady" and np.abs(run.phi[-1] - 0.8).max() < 1e-5


def test_rounding_does_not_pass_for_a_steady_state():
    case = MIXTURE.replace(initial="0.7 + 0.01*cos(pi*x)", tol=1e-4, precision="float32")
    assert simulate(case, steady_tol=1e-9).stop_reason == "t_end"


@pytest.mark.parametrize("n", [[12, 12], [2], [30]])
def test_the_softest_mode_of_a_truncated_kernel(n):
    case = MIXTURE.replace(
        epsilon=1.02, delta=1, n=n, domain=[[-1, 1]] * len(n), boundary="truncated"
    )
    exact = np.sort(np.linalg.eigvals(theory.dense_L(case)).real)[1]
    assert Problem(case).softest_mode() == pytest.approx(1.02**2 * exact, rel=1e-6)
