"""Answers worked out from the definitions, sharing no code with nchlib."""

import itertools

import numpy as np
from scipy import integrate, special

# Each kernel's shape in s = r / delta, and the s beyond which it is negligible.
SHAPES = {
    "gaussian": (lambda s: np.exp(-(s**2)), 6.5),
    "exponential": (lambda s: np.exp(-s), 42),
    "top_hat": (lambda s: 1.0 * (s < 1), 1),
    "bump": (lambda s: np.exp(-1 / np.maximum(1 - s**2, 1e-9)), 1),
    "(r < delta)*(1 - r/delta)": (lambda s: np.maximum(1 - s, 0), 1),
}
SPHERE = {1: 2, 2: 2 * np.pi, 3: 4 * np.pi}
MEAN_WAVE = {1: np.cos, 2: special.j0, 3: lambda z: np.sinc(z / np.pi)}


def _radial_integral(function, reach, ndim):
    value = integrate.quad(
        lambda r: function(r) * r ** (ndim - 1), 0, reach, epsabs=0, epsrel=1e-11, limit=400
    )
    return SPHERE[ndim] * value[0]


def kernel(name, delta, ndim):
    """J(r), scaled to second moment 2d, and its reach."""
    shape, extent = SHAPES[name]
    moment = _radial_integral(lambda r: r**2 * shape(r / delta), extent * delta, ndim)
    return (lambda r: 2 * ndim / moment * shape(r / delta)), extent * delta


def exact_symbol(name, delta, ndim, k):
    if name == "local":
        return k**2
    J, reach = kernel(name, delta, ndim)
    return _radial_integral(lambda r: J(r) * (1 - MEAN_WAVE[ndim](k * r)), reach, ndim)


def nodes_and_weights(case):
    axes = []
    for (a, b), n in zip(case.domain, np.broadcast_to(case.n, len(case.domain)), strict=True):
        h = (b - a) / n
        index = np.arange(n + (case.boundary == "truncated")) + 0.5 * (case.boundary == "no_flux")
        weights = np.full(len(index), h)
        if case.boundary == "truncated":
            weights[0] = weights[-1] = h / 2
        axes.append((a + index * h, weights))
    points, weights = (np.array(list(itertools.product(*each))) for each in zip(*axes, strict=True))
    return points, weights.prod(axis=1)


def dense_L(case):
    """The matrix of L by quadrature, adding up the kernel's periodic or mirror images."""
    points, weights = nodes_and_weights(case)
    J, reach = kernel(case.kernel, case.delta, len(case.domain))
    squares = []
    for x, (a, b) in zip(points.T, case.domain, strict=True):
        far = int(reach / (b - a)) + 2
        images = {
            "truncated": [x],
            "periodic": [x + m * (b - a) for m in range(-far, far + 1)],
            "no_flux": [
                y + m * (b - a) for m in range(-far - far % 2, far + 2, 2) for y in (x, 2 * a - x)
            ],
        }[case.boundary]
        gaps = [(x[:, None] - image) ** 2 for image in images]
        squares.append([gap for gap in gaps if gap.min() <= reach**2])
    convolution = sum(J(np.sqrt(sum(parts))) for parts in itertools.product(*squares)) * weights
    return np.diag(convolution.sum(axis=1)) - convolution


def dense_laplacian(case):
    """The matrix of -Laplacian, from its eigenfunctions on each axis."""
    total = np.zeros((1, 1))
    for (a, b), n in zip(case.domain, np.broadcast_to(case.n, len(case.domain)), strict=True):
        x = nodes_and_weights(case.replace(domain=[a, b], n=int(n), initial=0))[0] - a
        if case.boundary == "periodic":
            k = 2 * np.pi * np.fft.fftfreq(n, (b - a) / n)
            waves = np.exp(1j * k * x)
        else:
            k = np.pi * np.arange(len(x)) / (b - a)
            waves = np.cos(k * x)
        line = (waves * k**2 @ np.linalg.inv(waves)).real
        total = np.kron(total, np.eye(len(x))) + np.kron(np.eye(len(total)), line)
    return total
