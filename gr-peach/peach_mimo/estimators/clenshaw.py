"""Clenshaw's recurrence, which applies a Chebyshev series of a matrix without forming any power of it."""

from ..frames import Array, Filter


def clenshaw(twice_argument: Filter, coefficients: Array, frames: Array) -> Array:
    """Σₗ cₗ Tₗ(t) x for l = 0 … L, with one product by the matrix t for each degree (Clenshaw, 1955).

    twice_argument  the product with 2t, which returns a new array; t has its eigenvalues in [−1, 1]
    coefficients    c, (L + 1,)
    frames          a stack of the vectors x; the result has its shape

    The textbook form is bₗ = cₗ x + 2t bₗ₊₁ − bₗ₊₂ for l = L … 1, and the sum is c₀ x + t b₁ − b₂. Here it
    runs on aₗ = bₗ / 2. Then the sum is c₀ x + 2t a₁ − 2 a₂, which needs 2t like every other step, and no
    pass over the frames to halve it.
    """
    remaining = [coefficients[0].item(), *(coefficients[1:] / 2).tolist()]
    current, previous = remaining.pop() * frames, None  # aₗ₊₁ and aₗ₊₂
    while remaining:
        following = twice_argument(current)
        following += remaining.pop() * frames
        if previous is not None:
            following -= previous
            if not remaining:  # The last step takes a₂ twice.
                following -= previous
        current, previous = following, current
    return current
