"""Cases that combine terms, coefficients, operators, regions and bounds, and SciPy's solutions."""

from functools import partial

import differential
import numpy as np
import theory
from scipy.integrate import solve_ivp

import nchlib
from nchlib import Case
from nchlib.equation.equation import Equation
from nchlib.equation.least_energy import least_energies

FEATURES = [
    *("reaction", "manufactured", "velocity", "own", "potential", "mobility", "operator"),
    *("stencil", "convolution", "long_range", "region", "outside", "deep", "obstacle"),
]
CLASHES = [
    ("reaction", "manufactured"), ("operator", "convolution"), ("deep", "obstacle"),
    *[(a, b) for a in ("region", "outside") for b in ("operator", "long_range")],
    *[("potential", b) for b in ("deep", "obstacle")],
]  # fmt: skip
NODES = {1: (20, 48), 2: (8, 12), 3: (5, 7)}
PENALTY = 1e6  # F'' beyond the obstacle's bounds, and the most that the logarithm's may be


def stirring(eq, phi, t):
    """A flow that the field drives, and a pull towards its mean."""
    rate, mean = eq.case.parameters["own"], eq.integral(phi) / eq.integral(1)
    flow = [0.2 * np.cos(rate * t) * phi**2] * len(eq.case.domain)
    return rate * (0.3 * (mean - phi) - eq.divergence(flow))


def draw(seed):
    """A case with one to four of FEATURES. Its potential is a quartic unless it has bounds."""
    rng = np.random.default_rng([seed, 2])

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    has = set(CLASHES[0])
    while any(has >= set(pair) for pair in CLASHES):
        has = set(rng.choice(FEATURES, pick(1, 2, 3, 3, 4, 4, 4), replace=False))
    ndim, in_region = pick(1, 1, 1, 2, 2, 3), bool(has & {"region", "outside"})
    axes, n = "xyz"[:ndim], [int(rng.integers(*NODES[ndim])) for _ in range(ndim)]
    kernel = pick("gaussian", "bump", *["local"] * ("convolution" not in has))
    boxed = kernel != "local" and not has & {"operator", "long_range"} and rng.random() < 0.25
    flux = pick("nonlocal", "laplacian", "laplacian", "allen_cahn", "conserved_allen_cahn")
    if ("stencil" in has and kernel != "local") or ("operator" in has and flux == "nonlocal"):
        flux = "laplacian"
    epsilon, mobility = rng.uniform(0.8, 1.6 if ndim == 1 else 1) * 2 / min(n), rng.uniform(0.3, 3)
    # In e-folds of the fastest wave. A manufactured solution is unstable, so it must end sooner.
    length = 10 ** rng.uniform(0, 0.6 if "manufactured" in has else 1.5)
    t_end = length * (1 if "allen" in flux else 4 * epsilon**2) / mobility
    rates = {name: 10 ** rng.uniform(-0.3, 1) / t_end for name in ("k", "w", "own")}
    waves = "*".join(f"cos({rng.integers(1, 3)}*pi*{x} + {rng.random():.2f})" for x in axes)
    keys = {
        "domain": [[-1, 1]] * ndim, "n": n, "epsilon": epsilon, "flux": flux, "t_end": t_end,
        "boundary": "truncated" if boxed else [pick("periodic", "no_flux") for _ in axes],
        "kernel": kernel, "delta": epsilon * differential.WIDTHS[kernel] * rng.uniform(1, 1.3),
        "mobility": mobility, "snapshots": pick(2, 3, 6), "verify": True,
        "parameters": {"react": rates["k"], "pace": rates["w"], "own": rates["own"] / 3},
    }  # fmt: skip
    mean = rng.uniform(-0.3, 0.3)
    start = {"initial": f"{mean:.3f} + 0.4*{waves} + 0.1*sin(pi*x)"}
    start = pick(start, start, {"initial": "random", "seed": seed, "phi_a": mean, "phi_b": 0.2})
    if "manufactured" in has:
        start = {"source": "manufactured", "exact": f"{mean:.3f} + 0.6*{waves}*cos(pace*t/8)"}
    keys |= start
    if "reaction" in has:
        keys["source"] = "react*" + pick(
            "(0.2 - phi)", "(0.3*cos(pi*x - pace*t) - phi)", "(1 - phi^2)*sin(pi*x)/2 - react*phi^3"
        )
    if "velocity" in has:
        speed, across = 10 ** rng.uniform(-1, 0.2) / t_end, axes[1:] + axes[0]
        keys["velocity"] = [
            f"{speed}*" + pick(f"cos(pi*{y})", f"sin(pi*{x})/2", f"sin(pi*{x})*cos(pace*t)")
            for x, y in zip(axes, across, strict=True)
        ]
    if "own" in has:
        nchlib.register_term("stirring", stirring, conserves_mass=pick(True, False))
        keys["terms"] = "stirring"
    if "mobility" in has:
        keys["mobility"] = f"{mobility}*" + pick(
            "(1 + 0.8*sin(pi*x))", "(1 + 0.8*cos(pace*t))", "(1.1 + sin(pi*x - pace*t))*exp(-phi^2)"
        )
    if "operator" in has:
        symbols = "k^2 + delta^2*k^4", "(1 - (2*delta*k)^2)^2/(2*epsilon)^2", "k^2 - 0.3/epsilon^2"
        keys |= {"operator": pick(*symbols), "kernel": "gaussian", "delta": epsilon}
    if "stencil" in has:
        keys["laplacian"] = "finite_difference"
    if "long_range" in has:
        keys["long_range"] = rng.uniform(0, 0.1) / epsilon**2
    if in_region:
        ball = " + ".join(f"({x} - 0.03)^2" for x in axes) + " < 0.71"
        keys["region"] = pick(ball, f"{waves} > -0.53", "(abs(x + 0.31) > 0.2101)*(x < 0.57)")
    if "outside" in has:
        keys["outside"] = pick(f"{rng.uniform(-1, 1):.2f}", "0.7*sin(2*x)")
    attraction = 0.0  # that of a convolution, for which the potential makes up
    if "convolution" in has:
        keys["interaction"] = "convolution"
        attraction = epsilon**2 * theory.exact_symbol(kernel, keys["delta"], ndim, 5 / epsilon)
    quadratic, linear = f"{attraction - 1}", "0"
    if "potential" in has:
        quadratic += pick("", " + 0.6*cos(pace*t)", " + 0.8*sin(pi*x - pace*t)")
        linear = pick("0.2*cos(2*pi*x)", "0.2*sin(pace*t)", "0.1*x*cos(pace*t)")
    keys["potential"] = f"phi^4/4 + ({quadratic})*phi^2/2 + ({linear})*phi"
    if "deep" in has:
        theta = rng.uniform(0.12, 0.25) * (1 + attraction)
        keys |= {"potential": "flory_huggins", "theta": theta, "theta_c": 1}
    if "obstacle" in has:
        keys["potential"] = "obstacle"
    fixed = ["bdf1", "cn", "bdf2", "bdf2", "bdf3", "bdf4", "semi_implicit2", "sav_cn"]
    fixed += ["convex_splitting", *["etdrk2", "etdrk4"] * (not (boxed or in_region))]
    adaptive = ["implicit", "implicit", "bdf2", "bdf3", "cn"]
    if has & {"deep", "obstacle"}:
        fixed, adaptive = ["convex_splitting"], ["implicit"]
    steps = pick(
        {"scheme": pick(*fixed), "steps": int(10 ** rng.uniform(1, 2.8))},
        {"scheme": pick(*adaptive), "tol": 10 ** rng.uniform(-5, -2)},
    )
    return differential.Drawn(Case(**keys), steps, (quadratic, linear))


def function_of(text, case, points):
    """A formula as a function of t and phi (and of k for an operator), by Python itself."""
    code = compile(str(text).replace("^", "**"), "formula", "eval")
    known = {name: getattr(np, name) for name in ("sin", "cos", "exp", "pi")} | case.parameters
    known |= dict(zip("xyz", points.T, strict=False), epsilon=case.epsilon, delta=case.delta)
    return lambda t=0, phi=0, k=0: eval(code, known, locals()) + np.zeros(len(points))


def operators(case, points, weights, inside):
    """The matrix and the constant of mu - F', and the map from M to the matrix of G_M."""
    spectral = theory.dense_laplacian(case)
    by_stencil = case.laplacian == "finite_difference"
    laplacian = theory.dense_stencil(case) if by_stencil else spectral
    box = laplacian if case.kernel == "local" else theory.dense_L(case)
    L, pull = theory.over_pairs(box, inside), 0.0
    if case.operator:
        squares, modes = np.linalg.eigh(spectral)
        L = modes * function_of(case.operator, case, points)(k=abs(squares) ** 0.5) @ modes.T
    if case.interaction == "convolution":
        L = -theory.dense_convolution(case)[np.ix_(inside, inside)]
    if case.outside is not None:
        J = -box[np.ix_(inside, ~inside)]
        L, pull = L + np.diag(J.sum(axis=1)), J @ function_of(case.outside, case, points)()[~inside]
    A = case.epsilon**2 * L
    if case.long_range:
        A = A + case.long_range * theory.power_of(spectral, weights, -1)
    if case.flux.endswith("allen_cahn"):
        kept = weights[inside] * (case.flux != "allen_cahn")

        def transport(M):
            return np.diag(M) - np.outer(M, M * kept) / (M @ weights[inside])
    elif by_stencil:
        transport = partial(
            theory.over_pairs, box if case.flux == "nonlocal" else laplacian, inside
        )
    else:
        transport = theory.dense_transport(case, box)
    return A, -(case.epsilon**2) * pull, transport


def potential_of(drawn, points):
    """F' and F'' as a function of t and phi. At the bounds, F'' is held to PENALTY."""
    case = drawn.case
    quadratic, linear = (function_of(text, case, points) for text in drawn.source)

    def quartic(t, phi):
        return phi**3 + quadratic(t) * phi + linear(t), 3 * phi**2 + quadratic(t)

    def obstacle(t, phi):
        return PENALTY * (phi - phi.clip(-1, 1)) - phi, PENALTY * (abs(phi) > 1) - 1

    def logarithm(t, phi):
        near = phi.clip(-(edge := (1 - case.theta / PENALTY) ** 0.5), edge)
        curvature = case.theta / (1 - near**2)
        return case.theta * np.arctanh(near) + curvature * (phi - near) - phi, curvature - 1

    return {"obstacle": obstacle, "flory_huggins": logarithm}.get(case.potential, quartic)


def solution(drawn):
    """The snapshots of the semi-discrete system, with NaN beyond a region."""
    case = drawn.case
    points, weights = theory.nodes_and_weights(case)
    inside = function_of(case.region or 1, case, points)() == 1
    fields = np.full((len(case.snapshots), len(points)), np.nan)
    formula = partial(function_of, case=case, points=points[inside])
    if case.exact:
        fields[:, inside] = [*map(formula(case.exact), case.snapshots)]
        return fields
    brief = case.replace(scheme="convex_splitting", steps=1, t_end=1e-20, snapshots=[0])
    start = nchlib.simulate(brief.replace(verify=False)).phi.values[0].ravel()[inside]
    A, constant, transport = operators(case, points, weights, inside)
    divergences = theory.dense_divergence(case, inside if case.region else None)
    potential, mobility = potential_of(drawn, points[inside]), formula(case.mobility)
    source, velocity = formula(case.source or 0), [*map(formula, case.velocity or ())]
    own, shares = case.parameters["own"], weights[inside] / weights[inside].sum()
    steady = transport(mobility(0, start))

    def flux(t, phi):
        return transport(mobility(t, phi)) if isinstance(case.mobility, str) else steady

    def rate(t, phi):
        total = source(t, phi) - flux(t, phi) @ (A @ phi + constant + potential(t, phi)[0])
        for divergence, component in zip(divergences, velocity, strict=False):
            total -= divergence @ (component(t) * phi)
        if case.terms:
            flow = 0.2 * np.cos(own * t) * phi**2
            total += own * (0.3 * (shares @ phi - phi) - sum(each @ flow for each in divergences))
        return total

    found = solve_ivp(
        rate, (0, case.t_end), start, "BDF", case.snapshots, rtol=1e-9, atol=1e-10,
        jac=lambda t, phi: -flux(t, phi) @ (A + np.diag(potential(t, phi)[1])),
    )  # fmt: skip
    assert found.success, found.message
    fields[:, inside] = found.y.T.clip(-1, 1) if case.potential == "obstacle" else found.y.T
    return fields


def least_energy(case, run):
    equation = Equation(case)
    return least_energies(equation, run.mass.values / equation.geometry.volume, run.t.values)


trials = partial(differential.trials, draw=draw, solution=solution, least_energy=least_energy)
