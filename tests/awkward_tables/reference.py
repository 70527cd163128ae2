"""The objectives and their minima in long double, with no code of the package's."""

from dataclasses import dataclass

import numpy as np

WIDE = np.longdouble
# A column is dependent if less than this share of it is new: a hundred roundings of a double.
_DEPENDENT = 2e-14


@dataclass
class Objective:
    """A weighted mean loss, which is zero for a perfect fit, plus the penalties.

    ``A`` ends in a column of ones if there is an intercept. W has a column for each class.
    """

    family: str
    A: np.ndarray
    y: np.ndarray
    shares: np.ndarray
    l1: np.ndarray
    l2: np.ndarray
    positive: np.ndarray
    offset: np.ndarray
    power: float

    def _terms(self, W):
        """Return each row's loss and its derivative, and a root of its second derivative."""
        z, y = self.A @ W + self.offset, self.y[:, None]
        if self.family == "squared":
            return (z - y)[:, 0] ** 2 / 2, z - y, np.ones((len(z), 1, 1), WIDE)
        if self.family == "poisson":
            rate = np.exp(np.minimum(z, 5000))
            losses = rate - y - y * (z - np.log(np.where(y > 0, y, 1)))
            return losses[:, 0], rate - y, np.sqrt(rate)[:, :, None]
        if self.family == "tweedie":
            p, z = self.power, z.clip(-2000, 2000)
            rising, falling = np.exp((2 - p) * z), y * np.exp((1 - p) * z)
            if p == 2:
                losses = z - np.log(y) + falling - 1
            else:
                losses = rising / (2 - p) + falling / (p - 1) - y ** (2 - p) / (2 - p) / (p - 1)
            curvature = rising if p > 2 else (2 - p) * rising + (p - 1) * falling
            return losses[:, 0], rising - falling, np.sqrt(curvature)[:, :, None]
        is_binary = z.shape[1] == 1
        z = np.hstack([0 * z, z]) if is_binary else z
        z = z - z.max(axis=1, keepdims=True)
        chances = np.exp(z) / np.exp(z).sum(axis=1, keepdims=True)
        is_own = y == np.arange(z.shape[1])
        losses = np.log(np.exp(z).sum(axis=1)) - z[is_own]
        if is_binary:
            return losses, (chances - is_own)[:, 1:], np.sqrt(chances.prod(axis=1))[:, None, None]
        root = np.sqrt(chances)[:, :, None] * (np.eye(z.shape[1]) - chances[:, None, :])
        return losses, chances - is_own, root

    def __call__(self, W):
        penalty = self.l1 @ np.abs(W) + self.l2 @ W**2 / 2
        return self.shares @ self._terms(W)[0] + penalty.sum()

    def improved(self, W):
        """Return the least value that Newton's method reaches from ``W``, orthant by orthant."""
        W = W.astype(WIDE)
        value = self(W)
        for _ in range(100):
            trials = (trial for step in self._steps(W) for trial in self._along(W, *step))
            lower = next((trial for trial in trials if self(trial) < value), None)
            if lower is None:
                break
            before, W, value = value, lower, self(lower)
            if before - value < 1e-11 * value or value < 1e-20:
                break
        return value

    def _steps(self, W):
        """Yield Newton's steps, with their orthants: with zeros that want to move, and without."""
        _, derivative, root = self._terms(W)
        gradient = self.A.T @ (self.shares[:, None] * derivative) + self.l2[:, None] * W
        l1, positive = self.l1[:, None], self.positive[:, None]
        wants = (gradient < -l1) | ((gradient > l1) & ~positive)
        kinked = np.broadcast_to((l1 > 0) | positive, W.shape)
        signs = np.where(W == 0, -np.sign(gradient), np.sign(W)) * kinked
        rows = np.einsum("i,iab,ij->iajb", np.sqrt(self.shares), root, self.A).reshape(-1, W.size)
        rows = np.vstack([rows, np.diag(np.sqrt(self.l2).repeat(W.shape[1]))])
        in_use = (W != 0) | ~kinked
        for free in in_use | wants, in_use:
            while True:
                step = np.zeros(W.shape, WIDE)
                step[free] = -_solve(rows[:, free.ravel()], (gradient + l1 * signs)[free])
                if not (wrong := (W == 0) & (step * signs < 0)).any():
                    break
                free = free & ~wrong
            yield step, signs

    @staticmethod
    def _along(W, step, signs):
        for halvings in range(40):
            trial = W + step / 2**halvings
            yield np.where(trial * signs < 0, 0, trial)


def _solve(rows, right):
    """Solve ``rows.T @ rows @ x = right`` by Gram-Schmidt. Dependent columns get zero."""
    rows = rows.copy()
    lengths = np.sqrt((rows**2).sum(axis=0))
    triangle = np.zeros((len(right),) * 2, WIDE)
    kept = []
    for j in range(len(right)):
        left = np.sqrt(rows[:, j] @ rows[:, j])
        if left > _DEPENDENT * lengths[j]:
            kept.append(j)
            direction = rows[:, j] / left
            triangle[j, j:] = direction @ rows[:, j:]
            rows[:, j:] -= np.outer(direction, triangle[j, j:])
            # What is taken from a column brings its own rounding with it.
            lengths[j + 1 :] = np.maximum(
                lengths[j + 1 :], np.abs(triangle[j, j + 1 :]) * lengths[j] / left
            )
    half, found = np.zeros((2, len(right)), WIDE)
    for j in kept:
        half[j] = (right[j] - triangle[:j, j] @ half[:j]) / triangle[j, j]
    for j in reversed(kept):
        found[j] = (half[j] - triangle[j, j + 1 :] @ found[j + 1 :]) / triangle[j, j]
    return found


def spectrum(A):
    """Return the squared singular values over the height, and the right vectors in rows.

    One-sided Jacobi rotations keep the digits of small values, whatever the columns' sizes.
    """
    height, width = A.shape
    even = width + width % 2
    both = np.zeros((even, height + even), WIDE)
    both[:width, :height] = A.T
    both[:, height:] = np.eye(even)
    order = np.arange(even)
    for _ in range(30):
        largest = 0
        for _ in range(even - 1):
            first, second = order[: even // 2], order[: even // 2 - 1 : -1]
            a, b = both[first], both[second]
            aa, bb, ab = ((u * v)[:, :height].sum(axis=1) for u, v in ((a, a), (b, b), (a, b)))
            angle = (
                np.arctan(np.divide(2 * ab, bb - aa, out=np.sign(ab) * 1e30, where=aa != bb)) / 2
            )
            cos, sin = np.cos(angle)[:, None], np.sin(angle)[:, None]
            both[first], both[second] = cos * a - sin * b, sin * a + cos * b
            is_real = np.minimum(aa, bb) > 1e-70 * np.maximum(aa, bb)
            largest = max(largest, (ab[is_real] ** 2 / (aa * bb)[is_real]).max(initial=0))
            order[1:] = np.roll(order[1:], 1)
        if largest < 1e-26:
            break
    values = (both[:, :height] ** 2).sum(axis=1) / height
    best = np.argsort(-values, kind="stable")[:width]
    return values[best], both[best, height : height + width]
