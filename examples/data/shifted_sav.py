# The classical SAV schemes of Shen, Xu and Yang, written for nchlib from their formulas.
#
# With g = F' - beta phi, the auxiliary variable r approximates the root of
# E1 = (F - beta phi^2 / 2, 1) + shift. The case gives `shift` as a parameter.
import math

import nchlib


def root(eq, phi):
    """The root of E1."""
    return math.sqrt(eq.integral(eq.F(phi) - eq.beta / 2 * phi**2) + eq.case.parameters["shift"])


def slope(eq, phi):
    """The derivative of that root by phi."""
    return (eq.dF(phi) - eq.beta * phi) / (2 * root(eq, phi))


def sav_step(eq, phi, t, dt, guess, weight):
    """A step whose mu is taken `weight` of the way to the new level, with g at `guess`."""
    r, h, tau = eq.memory["r"], slope(eq, guess), weight * dt
    rate = eq.source(t + tau) - eq.G(eq.L(phi) + eq.beta * phi + 2 * r * h)
    # The change of phi is linear in that of r, which in turn is (h, change of phi).
    free = eq.solve(dt * rate, tau, eq.beta)
    per_r = eq.solve(2 * tau * eq.G(h), tau, eq.beta)
    gain = eq.integral(h * free) / (1 + eq.integral(h * per_r))
    eq.memory["r"] = r + gain
    return phi + free - gain * per_r


def first_order(eq, phi, dt):
    """SAV by the backward Euler formula."""
    if not eq.memory:
        eq.memory["r"] = root(eq, phi)
    return sav_step(eq, phi, eq.t, dt, phi, 1)


def crank_nicolson(eq, phi, dt):
    """SAV by Crank-Nicolson."""
    (before,) = eq.earlier
    if not eq.memory and eq.case.start == "lower_order":
        # nchlib's first step was by `semi_implicit1`, which has no r. Take it again by SAV.
        eq.memory["r"] = root(eq, before)
        phi = sav_step(eq, before, eq.t - dt, dt, before, 1)
    elif not eq.memory:
        eq.memory["r"] = root(eq, phi)
    return sav_step(eq, phi, eq.t, dt, (3 * phi - before) / 2, 1 / 2)


nchlib.register_scheme("sav_1", first_order, order=1)
nchlib.register_scheme("sav_2", crank_nicolson, order=2, levels=2)
