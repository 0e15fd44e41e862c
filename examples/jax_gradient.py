"""An eigenvalue as a JAX function of a design, so that `jax.grad` reaches through it. It needs `pip install jax`."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

import gpunep
from gpunep import z

jax.config.update("jax_enable_x64", True)

# A slab that radiates at both ends, with a permittivity for each of its layers.
n = 100
h = 1 / (n - 1)
ends = 1.0 * np.isin(np.arange(n), [0, n - 1])
widths = h * (1 - ends / 2)
K = sp.diags_array([-np.ones(n - 1), 2 - ends, -np.ones(n - 1)], offsets=[-1, 0, 1]) / h


def terms(epsilon: np.ndarray) -> list:
    return [(K, 1), (sp.diags_array(ends), -1j * z), (sp.diags_array(widths * np.asarray(epsilon)), -(z**2))]


design = jnp.full(n, 3.0)
latest = gpunep.solve(gpunep.SplitProblem(terms(design)), nev=1, target=18, two_sided=True)


def with_derivatives(epsilon: jax.Array) -> tuple[jax.Array, jax.Array]:
    global latest
    latest = gpunep.follow(gpunep.SplitProblem(terms(epsilon)), latest)
    (by_mass,) = latest.gradient(terms(epsilon)[2:])
    return jnp.asarray(latest.eigenvalues[0]), jnp.asarray(widths * by_mass.diagonal())


@jax.custom_vjp
def frequency(epsilon: jax.Array) -> jax.Array:
    return with_derivatives(epsilon)[0]


frequency.defvjp(with_derivatives, lambda derivatives, weight: ((weight * derivatives).real,))


def log_quality(epsilon: jax.Array) -> jax.Array:
    omega = frequency(epsilon)
    return jnp.log(omega.real / (-2 * omega.imag))


direction = jnp.cos(36 * jnp.linspace(0, 1, n))
by_jax = jax.grad(log_quality)(design) @ direction
by_differences = (log_quality(design + 1e-4 * direction) - log_quality(design - 1e-4 * direction)) / 2e-4
print(f"jax.grad gives {by_jax:.5f}, and differences give {by_differences:.5f}")
