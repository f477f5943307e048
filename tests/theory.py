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


def axes_of(case):
    """The ends, the count and the boundary of each."""
    each = [np.broadcast_to(value, len(case.domain)).tolist() for value in (case.n, case.boundary)]
    return list(zip(case.domain, *each, strict=True))


def nodes_and_weights(case):
    axes = []
    for (a, b), n, boundary in axes_of(case):
        h = (b - a) / n
        index = np.arange(n + (boundary == "truncated")) + 0.5 * (boundary == "no_flux")
        weights = np.full(len(index), h)
        if boundary == "truncated":
            weights[0] = weights[-1] = h / 2
        axes.append((a + index * h, weights))
    points, weights = (np.array(list(itertools.product(*each))) for each in zip(*axes, strict=True))
    return points, weights.prod(axis=1)


def dense_convolution(case):
    """The matrix of J* by quadrature, adding up the kernel's periodic or mirror images."""
    points, weights = nodes_and_weights(case)
    J, reach = kernel(case.kernel, case.delta, len(case.domain))
    squares = []
    for x, ((a, b), _, boundary) in zip(points.T, axes_of(case), strict=True):
        far = int(reach / (b - a)) + 2
        images = {
            "truncated": [x],
            "periodic": [x + m * (b - a) for m in range(-far, far + 1)],
            "no_flux": [
                y + m * (b - a) for m in range(-far - far % 2, far + 2, 2) for y in (x, 2 * a - x)
            ],
        }[boundary]
        gaps = [(x[:, None] - image) ** 2 for image in images]
        squares.append([gap for gap in gaps if gap.min() <= reach**2])
    return sum(J(np.sqrt(sum(parts))) for parts in itertools.product(*squares)) * weights


def dense_L(case):
    convolution = dense_convolution(case)
    return np.diag(convolution.sum(axis=1)) - convolution


def _on_lines(case):
    """For each axis, as matrices on the whole grid: d/dx, and -d2/dx2."""
    sizes = [n + (boundary == "truncated") for _, n, boundary in axes_of(case)]
    for axis, ((a, b), n, boundary) in enumerate(axes_of(case)):
        x = (np.arange(sizes[axis])[:, None] + 0.5 * (boundary == "no_flux")) * (b - a) / n
        if boundary == "periodic":
            k = 2 * np.pi * np.fft.fftfreq(n, (b - a) / n)
            waves, slopes = np.exp(1j * k * x), 1j * k * np.exp(1j * k * x)
        else:
            k = np.pi * np.arange(len(x)) / (b - a)
            waves, slopes = np.cos(k * x), -k * np.sin(k * x)
        before, after = (np.eye(int(np.prod(part))) for part in (sizes[:axis], sizes[axis + 1 :]))
        lines = [(each @ np.linalg.inv(waves)).real for each in (slopes, waves * k**2)]
        yield [np.kron(np.kron(before, line), after) for line in lines]


def dense_laplacian(case):
    """The matrix of -Laplacian, from its eigenfunctions on each axis."""
    return sum(second for _, second in _on_lines(case))


def power_of(matrix, weights, exponent):
    """Of a matrix that is symmetric under these weights; 0 stays 0."""
    roots = np.sqrt(weights)
    values, modes = np.linalg.eigh(roots[:, None] * matrix / roots)
    values = np.where(values > 1e-9, np.abs(values) + 1e-300, 1) ** exponent * (values > 1e-9)
    return (modes * values) @ modes.T * roots / roots[:, None]


def dense_transport(case, L):
    """From M at the nodes to the matrix of G_M."""
    weights = nodes_and_weights(case)[1]
    if case.flux == "allen_cahn":
        return np.diag
    if case.flux == "conserved_allen_cahn":
        return lambda M: np.diag(M) - np.outer(M, M * weights) / (M @ weights)
    if case.flux == "nonlocal" and case.kernel != "local":

        def by_pairs(M):
            exchange = (np.diag(np.diag(L)) - L) * (M[:, None] + M) / 2
            return np.diag(exchange.sum(axis=1)) - exchange

        return by_pairs
    slopes = [(first.T * weights / weights[:, None], first) for first, _ in _on_lines(case)]
    shortest = dense_laplacian(case) - sum(back @ first for back, first in slopes)
    return lambda M: (
        sum(back * M @ first for back, first in slopes) + np.average(M, weights=weights) * shortest
    )


def dense_stencil(case):
    """The matrix of -Laplacian by finite differences, with a ghost node beyond each wall."""
    sizes = [n + (boundary == "truncated") for _, n, boundary in axes_of(case)]
    total = 0
    for axis, ((a, b), n, boundary) in enumerate(axes_of(case)):
        mode = {"periodic": "wrap", "no_flux": "symmetric", "truncated": "reflect"}[boundary]
        padded = np.pad(np.eye(sizes[axis]), [(1, 1), (0, 0)], mode)
        line = -np.diff(padded, 2, axis=0) * (n / (b - a)) ** 2
        before, after = (np.eye(int(np.prod(part))) for part in (sizes[:axis], sizes[axis + 1 :]))
        total = total + np.kron(np.kron(before, line), after)
    return total


def over_pairs(matrix, inside, mobility=1.0):
    """From a matrix (J*1) - J, the same for the pairs of nodes inside, each with its mean M."""
    exchange = (np.diag(np.diag(matrix)) - matrix)[np.ix_(inside, inside)]
    exchange = exchange * (np.add.outer(mobility, mobility) / 2)
    return np.diag(exchange.sum(axis=1)) - exchange


def dense_divergence(case, inside=None):
    """A matrix for each component of a vector: spectral, or over the links between nodes inside."""
    weights = nodes_and_weights(case)[1]
    if inside is None:
        return [-first.T * weights / weights[:, None] for first, _ in _on_lines(case)]
    sizes = [n + (boundary == "truncated") for _, n, boundary in axes_of(case)]
    numbers, matrices = np.arange(len(weights)).reshape(sizes), []
    for axis, ((a, b), n, boundary) in enumerate(axes_of(case)):
        matrix = np.zeros((len(weights),) * 2)
        for line in np.moveaxis(numbers, axis, -1).reshape(-1, sizes[axis]):
            face = weights[line[1]] * n / (b - a)
            for link in itertools.pairwise([*line, *line[: boundary == "periodic"]]):
                if inside[[*link]].all():
                    matrix[np.ix_(link, link)] += np.array([[face], [-face]]) / 2
        matrices.append((matrix / weights[:, None])[np.ix_(inside, inside)])
    return matrices
