"""Your own kernels, potentials, schemes and analyses, for every job of the workflow.

config.yaml names this file under `plugins`; for one run, use `nch run case.yaml --plugin FILE`.
An edit redoes only the runs and tables that use what you changed.
"""

import numpy as np

import nchlib

# `kernel: ring`. Any radial profile will do; its amplitude is scaled for you.
nchlib.register_kernel("ring", lambda r, delta: r**2 * np.exp(-((r / delta) ** 2)))


# `scheme: euler`. The equation is phi_t = -G(L(phi) + dF(phi)) + source, and `eq` also has F, d2F,
# mu, apply, integral, extremes and energy. eq.solve(b, dt, beta) solves u + dt G (L + beta) u = b.
def euler(eq, phi, dt):
    return phi + eq.solve(dt * eq.rate(phi, eq.t), dt, eq.beta)


nchlib.register_scheme("euler", euler, order=1)


# `analyses: [phase_share]`, or `[phase_share: {above: 0.5}]`. `study` is what nchlib.open_study
# returns. Return a DataFrame, or that and a Matplotlib figure of your own.
def phase_share(study, above=0.0):
    """The share of the box that the upper phase takes at the end."""
    phi = study.phi_last
    share = (phi > above).where(phi.notnull()).mean(["x", "y"])
    return share.to_dataframe("share")


nchlib.register_analysis("phase_share", phase_share)
