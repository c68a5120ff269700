"""From a relaxed projector to a subspace: rotate inside ties, then search locally."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from fairopt.core.search import Search
from fairopt.data.types import Array
from fairopt.lowrank.dual import Relaxed
from fairopt.lowrank.refine import refine
from fairopt.lowrank.space import Quadrics, orthonormal

WHOLE = 1e-7  # an eigenvalue this near 0 or 1 counts as that


def reduce_rank(quadrics: Quadrics, relaxed: Relaxed, search: Search) -> Relaxed:
    """Move to an extreme point of the relaxation, without raising the worst loss.

    On t fractional eigenvectors there are t(t+1)/2 directions. Keeping the trace and the worst
    groups level uses one for each such group, so with two groups this always ends at a projector.
    """
    vectors, shares = relaxed.vectors.copy(), relaxed.shares.copy()
    losses = quadrics.losses(vectors, shares)
    held = [int(losses.argmax())]
    noise = np.random.default_rng(0).standard_normal((quadrics.width, quadrics.width))
    for _ in range(quadrics.width + len(losses)):
        open_ = np.flatnonzero((shares > WHOLE) & (shares < 1 - WHOLE))
        if len(open_) * (len(open_) + 1) // 2 < 3 or not search.in_time():
            break
        tied = vectors[:, open_]
        inner = (tied.T @ quadrics.covariances[held] @ tied).reshape(len(held), -1)
        fixed = np.vstack([np.eye(len(open_)).ravel(), inner[1:] - inner[0]]).T
        move: Array = (tied.T @ (noise + noise.T) @ tied).ravel()
        length = np.linalg.norm(move)
        move -= fixed @ np.linalg.lstsq(fixed, move, rcond=1e-11)[0]
        if np.linalg.norm(move) < 1e-7 * length:
            break
        if inner[0] @ move < -1e-9 * np.linalg.norm(inner[0]) * np.linalg.norm(move):
            move = -move
        move = move.reshape(len(open_), -1)
        rises = -quadrics.covariances.reshape(len(losses), -1) @ (tied @ move @ tied.T).ravel()

        # Go until an eigenvalue reaches 0 or 1, or another group joins the worst.
        low, high = shares[open_] ** -0.5, (1 - shares[open_]) ** -0.5
        speed = max(
            -np.linalg.eigvalsh(move * low * low[:, None])[0],
            np.linalg.eigvalsh(move * high * high[:, None])[-1],
        )
        closing = (rises - rises[held[0]]) / np.maximum(losses[held[0]] - losses, 1e-12)
        closing[held] = 0.0
        if closing.max() > speed:
            speed = closing.max()
            held.append(int(closing.argmax()))
        shares[open_], turn = np.linalg.eigh(np.diag(shares[open_]) + move / speed)
        vectors[:, open_], losses = tied @ turn, losses + rises / speed
    order = np.argsort(-shares, kind="stable")
    return relaxed._replace(vectors=vectors[:, order], shares=np.clip(shares[order], 0, 1))


def _random_starts(relaxed: Relaxed, k: int, count: int, search: Search) -> Iterator[Array]:
    """Subspaces that favour each eigenvector by its odds; later ones stray further."""
    rng, vectors = search.rng(), relaxed.vectors
    for start in range(count):
        blur = 1e-6 if start % 2 == 0 else 0.3 / len(vectors)
        odds = np.sqrt((relaxed.shares + blur) / (1 - relaxed.shares + blur))
        yield orthonormal((vectors * odds) @ vectors.T @ rng.standard_normal((len(vectors), k)))


def round_and_refine(
    quadrics: Quadrics,
    relaxed: Relaxed,
    k: int,
    starts: int,
    search: Search,
    offer: Callable[[Array], object],
) -> Relaxed:
    """Offer subspaces until the gap closes or the starts run out. Returns the extreme point."""
    offer(relaxed.vectors[:, :k])
    if search.closed or k >= quadrics.width:
        return relaxed
    extreme = reduce_rank(quadrics, relaxed, search)
    offer(extreme.vectors[:, :k])
    found = []
    for start in (extreme.vectors[:, :k], *_random_starts(relaxed, k, starts - 1, search)):
        if not search.running():
            return extreme
        found.append(refine(quadrics, start, relaxed.weights, 4, search))
        offer(found[-1].basis)
    for best in sorted(found, key=lambda local: local.value)[:2]:
        if search.running():
            offer(refine(quadrics, best.basis, best.weights, 30, search).basis)
    return extreme
