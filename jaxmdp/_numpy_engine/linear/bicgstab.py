"""BiCGStab without BLAS, whose threads cost more than they give on a busy machine."""

from collections.abc import Callable

import numpy as np

from jaxmdp._numpy_engine.bellman import Vector


def _dot(x: Vector, y: Vector) -> np.float64:
    return np.einsum("i,i", x, y)


def bicgstab(
    apply: Callable[[Vector], Vector], b: Vector, reduction: float, max_iterations: int
) -> tuple[Vector, float]:
    """The best x that was found for apply(x) = b, and the fraction of b's norm that it leaves."""
    scale = abs(b).max()
    x = np.zeros_like(b)
    if not 0 < scale < np.inf:
        return x, 0.0 if scale == 0 else np.inf
    residual = b / scale
    # The usual choice, b itself, breaks down on a chain that moves in one direction.
    shadow = residual + np.random.default_rng(0).random(len(b)) - 0.5
    first = _dot(residual, residual)
    best = x
    least = first
    direction = residual
    rho = _dot(shadow, residual)
    for _ in range(max_iterations):
        image = apply(direction)
        alpha = rho / _dot(shadow, image)
        halfway = residual - alpha * image
        turned = apply(halfway)
        omega = np.nan_to_num(_dot(turned, halfway) / _dot(turned, turned))
        x = x + alpha * direction + omega * halfway
        residual = halfway - omega * turned
        if (norm := _dot(residual, residual)) < least:
            best, least = x, norm
        if not reduction**2 * first < norm < 1e20 * first:
            break
        rho, before = _dot(shadow, residual), rho
        direction = residual + rho / before * alpha / omega * (direction - omega * image)
    return scale * best, float(np.sqrt(least / first))
