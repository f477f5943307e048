# A scheme of your own
#
# A time scheme is one function, which returns the next field. This one is a stabilised BDF2 step.
# Its error falls with the square of the step, like that of the built-in ESI-SAV scheme `bdf2`.
import matplotlib.pyplot as plt

import nchlib


def my_bdf2(eq, phi, dt):
    """Extrapolate the field, and correct it by one linear solve."""
    (before,) = eq.earlier
    guess, tau = 2 * phi - before, 2 * dt / 3
    residual = (4 * phi - before) / 3 + tau * eq.rate(guess, eq.t + dt) - guess
    return guess + eq.solve(residual, tau, eq.beta)


nchlib.register_scheme("my_bdf2", my_bdf2, order=2, levels=2)

case = nchlib.Case(
    epsilon=0.3,
    n=32,
    flux="laplacian",
    exact="0.5*cos(3*t)*cos(pi*x)*cos(pi*y)",
    source="manufactured",
    t_end=0.2,
    verify=False,  # the exact solution gives the errors
)
steps = [32, 64, 128, 256]
errors = {}

figure, axis = plt.subplots(figsize=(6.5, 3.2), layout="constrained")
for scheme, style in {"bdf1": "s-", "bdf2": "o-", "my_bdf2": "x--"}.items():
    runs = [nchlib.simulate(case.replace(scheme=scheme, steps=count)) for count in steps]
    errors[scheme] = [run.exact_error[-1].item() for run in runs]
    axis.loglog(steps, errors[scheme], style, label=scheme)
axis.set_xscale("log", base=2)
axis.set(xlabel="steps", ylabel="L2 error at the end")
axis.legend()
figure.savefig("own_scheme.png")
