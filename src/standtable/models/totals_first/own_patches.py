"""The fitted plots' patches in the mix, in coordinates that leave the other terms free to move.

Stand in for a visit's likelihood by a normal one in each field, with the slope r = h − w·g at g.
A patch σz enters its plot's visits times c. Given all that was added to g before it,

    z = s·ξ + σs²·Σ c·r,   with s⁻² = 1 + σ²·Σ c²w

As in `transport.py`, that is exact whatever h and w are. The fields are centred afterwards, so no
plot tells the patches' common level. A further coordinate takes that up: g starts as the other
terms less a level, whose density is the stand-in's, ∝ exp(−(Σ r)²/2Σw).
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from standtable.kernels.compiling import inner_kernel
from standtable.kernels.registers import add, load, padded, parts_of, sqrt, store, sum_of_squares
from standtable.kernels.vectors import log


class Patches(NamedTuple):
    """With visits there are two terms: each plot's patch, and its twin that changes."""

    patch: NDArray[np.uint32]  # (term, visit)
    factors: NDArray  # c (term, visit)
    slopes: NDArray  # h (visit, field)
    weights: NDArray  # w (visit, field)
    information: NDArray  # Σ c²w (patch, field)
    all_weights: NDArray[np.float64]  # Σ w (field)


class Added(NamedTuple):
    """What `add_own` leaves for `add_own_back`."""

    z: NDArray  # (patch, field)
    shrink: NDArray  # s
    pushed: NDArray  # Σ c·r
    left: NDArray  # Σ r / Σ w (1, field), with all the patches added


def arrange(
    plot: NDArray, factors: NDArray, slopes: NDArray, weights: NDArray, dtype: DTypeLike
) -> Patches:
    """`plot` numbers each visit's plot."""
    patch = plot + (plot.max() + 1) * np.arange(len(factors))[:, None]
    information = np.zeros((patch.max() + 1, weights.shape[1]))
    np.add.at(information, patch, factors[..., None] ** 2 * weights)
    return Patches(
        patch.astype(np.uint32),
        np.array(factors, dtype, order="C"),
        padded(slopes, dtype),
        padded(weights, dtype),
        padded(information, dtype),
        padded(weights.sum(axis=0, keepdims=True), dtype, 1)[0].astype(float),
    )


def patch_coordinates(
    patches: Patches, scales: NDArray, g: NDArray, z: NDArray, random: np.random.Generator
) -> tuple[NDArray, NDArray]:
    """A level, and the ξ that `add_own` turns into `z` when it starts from g less that."""
    fields, terms = (
        g.shape[1],
        list(zip(patches.patch, patches.factors[..., None], scales, strict=True)),
    )
    h, w, information = (own[:, :fields].astype(float) for own in patches[2:5])
    whole = g + sum(c * scale * z[patch] for patch, c, scale in terms)
    level = random.normal((w * whole - h).sum(axis=0) / w.sum(axis=0), w.sum(axis=0) ** -0.5)
    g, xi = g - level, np.empty(z.shape)
    for patch, c, scale in terms:
        pushed, s = np.zeros(z.shape), (1 + scale**2 * information) ** -0.5
        np.add.at(pushed, patch, c * (h - w * g))
        xi[patch] = (z / s - scale * s * pushed)[patch]
        g += c * scale * z[patch]
    return level, xi


@inner_kernel
def add_own(patches: Patches, scales: NDArray, xi: NDArray, g: NDArray) -> tuple[float, Added]:
    """Adds them to g (visit, field). Returns the log density of z and the level, as coordinates."""
    h, w, parts, plots = patches.slopes, patches.weights, parts_of(g), len(xi) // len(scales)
    z, shrink, pushed = np.empty_like(xi), np.empty_like(xi), np.zeros_like(xi)
    for term in range(len(scales)):
        patch, c = patches.patch[term], patches.factors[term]
        for visit in range(len(g)):
            for part in range(parts):
                r = load(h, visit, part) - load(w, visit, part) * load(g, visit, part)
                add(pushed, patch[visit], part, c[visit] * r)
        for row in range(term * plots, (term + 1) * plots):
            for part in range(parts):
                scale = load(scales, term, part)
                s = 1.0 / sqrt(1.0 + scale * scale * load(patches.information, row, part))
                store(shrink, row, part, s)
                store(z, row, part, s * (load(xi, row, part) + scale * s * load(pushed, row, part)))
        for visit in range(len(g)):
            for part in range(parts):
                add(
                    g,
                    visit,
                    part,
                    c[visit] * load(scales, term, part) * load(z, patch[visit], part),
                )
    left, flat = np.zeros((1, g.shape[1]), g.dtype), shrink.reshape(-1)
    for visit in range(len(g)):
        for part in range(parts):
            add(left, 0, part, load(h, visit, part) - load(w, visit, part) * load(g, visit, part))
    log_density = -0.5 * sum_of_squares(z.reshape(-1))
    for i in range(len(flat)):
        log_density += log(flat[i])
    for field, weight in enumerate(patches.all_weights):
        log_density -= 0.5 * left[0, field] ** 2 / weight
        left[0, field] /= weight
    return log_density, Added(z, shrink, pushed, left)


@inner_kernel
def add_own_back(
    patches: Patches, scales: NDArray, added: Added, pull: NDArray, on_xi: NDArray
) -> NDArray:
    """`pull` comes as log L's gradient in g with the patches, and leaves as the whole density's in
    g without them. Fills `on_xi`, which must be 0, and returns the gradient in `scales`."""
    w, parts, plots = patches.weights, parts_of(pull), len(on_xi) // len(scales)
    on_scales, on_pushed = np.zeros_like(scales), np.empty_like(on_xi)
    for visit in range(len(pull)):
        for part in range(parts):
            add(pull, visit, part, load(added.left, 0, part) * load(w, visit, part))
    for term in range(len(scales) - 1, -1, -1):
        patch, c = patches.patch[term], patches.factors[term]
        for visit in range(len(pull)):
            for part in range(parts):
                add(on_xi, patch[visit], part, c[visit] * load(pull, visit, part))
        for row in range(term * plots, (term + 1) * plots):
            for part in range(parts):
                scale, s = load(scales, term, part), load(added.shrink, row, part)
                z, pushed = load(added.z, row, part), load(added.pushed, row, part)
                pulled = load(on_xi, row, part)
                on_z = scale * pulled - z
                on_log_s = on_z * (z + scale * s * s * pushed) + 1.0
                steeper = on_z * pushed - on_log_s * scale * load(patches.information, row, part)
                add(on_scales, term, part, pulled * z + s * s * steeper)
                store(on_xi, row, part, s * on_z)
                store(on_pushed, row, part, on_z * scale * s * s)
        for visit in range(len(pull)):
            for part in range(parts):
                through = load(w, visit, part) * load(on_pushed, patch[visit], part)
                add(pull, visit, part, -c[visit] * through)
    return on_scales
