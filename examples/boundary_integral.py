"""Scattering resonances of a dielectric cavity, from Müller's boundary integral equation.

Each value of T is a dense matrix of Hankel functions, so what counts is the number of calls. The cavity is a disc,
whose resonances are known in closed form, or a limaçon.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import hankel1, jv

import gpunep

INDEX = 1.5
REGION = gpunep.Ellipse(12.0 - 0.3j, 1.1, 0.45)


def cavity(deformation: float = 0.0, points: int = 96) -> tuple[Callable[[complex], np.ndarray], int]:
    """T(k) for the TM modes inside r = 1 + deformation · cos φ, by Kress's quadrature for logarithmic kernels."""
    t = 2 * np.pi * np.arange(points) / points
    curve = np.exp(1j * t) + deformation / 2 * (1 + np.exp(2j * t))
    tangent = 1j * np.exp(1j * t) + 1j * deformation * np.exp(2j * t)
    speed = np.abs(tangent)
    normal = -1j * tangent / speed
    identity = np.eye(points)
    apart = curve[:, None] - curve
    distance = np.abs(apart) + identity
    at_target = (apart * normal.conj()[:, None]).real / distance
    at_source = (apart * normal.conj()).real / distance
    between = (normal[:, None] * normal.conj()).real

    # The weights for log(4 sin²((t − s)/2)) times a smooth function, less what the trapezoidal rule makes of it.
    step = 2 * np.pi / points
    angles = t[:, None] - t
    orders = np.arange(1, points // 2)
    exact = -2 * step * ((np.cos(angles[..., None] * orders) / orders).sum(-1) + np.cos(points / 2 * angles) / points)
    correction = exact - step * np.log(4 * np.sin(angles / 2) ** 2 + identity)

    def layers(k: complex) -> np.ndarray:
        """The single and the double layer and their normal derivatives, but for parts that do not depend on k."""
        x = k * distance
        # Each Hankel function is (i/π) J log(4 sin²) and a smooth rest.
        H0, H1 = (step * hankel1(order, x) + 1j / np.pi * correction * jv(order, x) for order in (0, 1))
        H0 = 0.25j * H0 * (1 - identity)
        H1 = 0.25j * H1 * (1 - identity)
        diagonal = step * (0.25j - (np.euler_gamma + np.log(k * speed / 2)) / (2 * np.pi)) - exact[0, 0] / (4 * np.pi)
        single = H0 + np.diag(diagonal)
        hyper = k * k * H0 * at_target * at_source + k * H1 / distance * (between - 2 * at_target * at_source)
        hyper += np.diag(k * k / 2 * (diagonal + step / (4 * np.pi)))
        return np.array([single, k * H1 * at_source, -k * H1 * at_target, hyper]) * speed

    def T(k: complex) -> np.ndarray:
        single, double, adjoint, hyper = layers(k) - layers(INDEX * k)
        return np.block([[identity - double, single], [-hyper, identity + adjoint]])

    return T, 2 * points


if __name__ == "__main__":
    T, n = cavity(0.1)
    result = gpunep.solve(gpunep.CallbackProblem(n, T), region=REGION)
    print(result)
    print(result.stats.counters["callback_calls"], "calls of T")
    result.plot("boundary_integral.png")
