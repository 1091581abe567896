"""Algorithm 1 of Yi and Zorzi, in pieces that work in place on a `SigmaPointFilter`.

| Steps | Where | Symbols |
|---|---|---|
| 1 | `draw` | X = x̂ + Uᵀ unit, where P = UᵀU and U is `root` |
| 2 to 4 | h's kernel, `innovate` | m_y; K_y = VᵀV, V `innovation_root`; K_xyᵀ = `slope` U |
| 5 to 7 | `correct` | Lᵀ is `gain`; x̂_t|t; P_t|t |
| 8 and 9 | `robust.inflate` | θ; P̃ |
| 10 to 13 | `predict` | x̂_t+1; P_t+1 |

Measurements are whitened by R = DDᵀ, so the paper's DDᵀ is the identity here. The caller may look
at the innovation between `innovate` and `correct`, to gate it. `linear_terms` extends each step to
the states that have no sigma points, if there are any.
"""

import math

from rspkf_ros.core import axis_points, linear_terms
from rspkf_ros.core.invariant import bend_correction, cover_arc, spare
from rspkf_ros.core.linalg import (
    add_product,
    cholesky,
    copy,
    factor_rows,
    mirror,
    product,
    solve_lower,
    solve_upper,
)
from rspkf_ros.core.manifold import add, cap_angles, carry, move, widest_angle
from rspkf_ros.core.robust import inflate
from rspkf_ros.core.rotation import wrap
from rspkf_ros.core.sigma_point_filter import SigmaPointFilter, turning_of
from rspkf_ros.jit.compiler import compiled
from rspkf_ros.jit.records import Matrix, Vector
from rspkf_ros.jit.vectors import (
    LANES,
    at,
    between,
    load,
    put,
    splat,
    store,
    total,
    transpose_block,
)

LARGEST_MEAN, LARGEST_VARIANCE = 1e150, 1e300
"""Past these, the next square or product would overflow."""


@compiled
def draw(f: SigmaPointFilter) -> None:
    """Steps 1 and 10: factor the covariance, and lay the points out in `offsets`."""
    if factor_rows(f.root, f.root_pivots, f.covariance, f.own, f.n) == 2:
        f.repairs += 1
    if f.axis_step:
        axis_points.lay_out_points(f)
    else:
        product(f.offsets, f.root.T, f.unit, f.own, f.own, f.p)
    if f.n > f.own:
        linear_terms.complete_root(f)
    f.shrink = 1.0
    widest = f.reach * f.reach * widest_angle(f)
    if widest > f.max_angle**2:
        f.shrink = f.max_angle / math.sqrt(widest)
        for i in range(f.own):
            for j in range(0, f.p, LANES):
                store(f.offsets, i, j, splat(f.shrink) * load(f.offsets, i, j))


@compiled
def _may_pass_pi(images: Matrix, row: int, p: int) -> bool:
    """False if every image in a row is surely within π of the centre's."""
    squares = splat(0.0)
    for j in range(0, p, LANES):
        apart = between(load(images, row, j) - splat(at(images, row, 0)), 0, p - j)
        squares += apart * apart
    return not total(squares) < math.pi**2


@compiled
def centre(f: SigmaPointFilter, first: int, rows: int, may_wrap: bool) -> None:
    """Average some rows of `images`, into the top of `average` and of `spread`.

    `spread` gets each image less the centre's, and in the centre's place the mean of those.
    """
    images, spread, weights, p = f.images, f.spread, f.weights, f.p
    stretch = splat(1 / f.shrink)
    for i in range(rows):
        middle = at(images, first + i, 0)
        if may_wrap and f.angular[first + i] and _may_pass_pi(images, first + i, p):
            for j in range(1, p):
                if abs(images[first + i, j] - middle) > math.pi:
                    images[first + i, j] = middle + wrap(images[first + i, j] - middle)
        sums = splat(0.0)
        for j in range(0, p, LANES):
            difference = stretch * (load(images, first + i, j) - splat(middle))
            store(spread, i, j, difference)
            sums += difference * load(weights, 0, j)
        shift = total(sums)
        store(spread, i, 0, load(spread, i, 0) + between(splat(shift), 0, 1))
        put(f.average, 0, i, middle + shift)


@compiled
def scatter(f: SigmaPointFilter, out: Matrix, rows: int) -> None:
    """The covariance of the top rows of `spread`."""
    spread, weighted, weights = f.spread, f.spread_weighted, f.weights
    for j in range(0, f.p, LANES):
        for i in range(0, rows, LANES):
            transpose_block(weighted, spread, i, j, load(weights, 1, j))
    product(out, spread, weighted, rows, f.p, rows)


@compiled
def _keep_positive(f: SigmaPointFilter, covariance: Matrix, rows: int) -> None:
    """If the centre's negative weight made a covariance indefinite, take that term back."""
    if f.may_be_indefinite and cholesky(f.scratch, f.scratch_pivots, covariance, rows) == 2:
        add_product(covariance, f.spread, f.spread_weighted, rows, 1, rows, -1.0)
        f.repairs += 1


@compiled
def couple_noise(f: SigmaPointFilter, noise: Vector) -> None:
    """Noise that enters a rate evenly over a step also moves what the rate drives."""
    pairs, covariance, n = f.couplings, f.covariance, f.n
    for a in range(len(pairs) // 2):
        rate, moved = pairs[2 * a], pairs[2 * a + 1]
        shared = noise[rate] * noise[n + a]
        covariance[moved, rate] += shared / 2
        covariance[rate, moved] += shared / 2
        for b in range(len(pairs) // 2):
            if pairs[2 * b] == rate:
                covariance[moved, pairs[2 * b + 1]] += shared * noise[n + b] / 3


@compiled
def predict(f: SigmaPointFilter, kernel: int, noise: Vector) -> None:
    """One step of the process. The kernel is the model's `Process.move`.

    `noise` holds each state's variance, then the slope of each of `couplings`.
    """
    draw(f)  # 10: X = σ(x̂, P̃)
    linear_terms.call_at_points(f, kernel, f.scope, f.images, f.process_terms)  # 11: X̂ = f(X)
    centre(f, 0, f.own, False)  # 12: x̂ = Σ W_m X̂
    scatter(f, f.covariance, f.own)  # 13: P = Σ W_c (X̂ - x̂)(X̂ - x̂)ᵀ + BBᵀ
    if f.n > f.own:
        linear_terms.predict_terms(f)
    for i in range(f.n):
        put(f.covariance, i, i, at(f.covariance, i, i) + noise[i])
        if f.follows_centre:
            put(f.average, 0, i, at(f.images, i, 0))
    couple_noise(f, noise)
    _keep_positive(f, f.covariance, f.own)
    step = f.average[0]
    if len(f.turning):  # The scatter is about the centre's image already.
        add(f, f.scope, f.images[:, 0])
        for i in range(f.n):
            step[i] -= at(f.images, i, 0)
    if not (len(f.turning) and f.follows_centre):
        move(f, step, False)
    cap_angles(f)
    for k in range(len(f.turning)):
        if turning_of(f.turning, k).is_point:
            cover_arc(turning_of(f.turning, k), f.covariance)


@compiled
def _whiten(f: SigmaPointFilter, first: int, m: int) -> bool:
    if f.correlated:
        for i in range(m):
            for j in range(i, m):
                f.noise_root[i, j] = f.noise[first + i, first + j]
        if cholesky(f.noise_root, f.noise_pivots, f.noise_root, m) != 0:
            return False
        solve_lower(f.spread, f.noise_root, f.noise_pivots, m, f.p)
        solve_lower(f.innovation, f.noise_root, f.noise_pivots, m, 1)
        return True
    spread, innovation = f.spread, f.innovation
    for i in range(m):
        scale = 1 / math.sqrt(at(f.noise, first + i, first + i))
        f.noise_pivots[i] = scale
        store(innovation, i, 0, splat(scale) * load(innovation, i, 0))
        for j in range(0, f.p, LANES):
            store(spread, i, j, splat(scale) * load(spread, i, j))
    return True


@compiled
def innovate(f: SigmaPointFilter, first: int, m: int) -> float:
    """Compare m rows of `images` with `measured`, and return the normalised innovation squared.

    It is not finite if h is not, or if R is not positive definite.
    """
    n, p = f.own, f.p
    centre(f, first, m, True)  # 2: m_y = Σ W_m h(X)
    for i in range(m):
        difference = f.measured[first + i] - at(f.average, 0, i)
        store(f.innovation, i, 0, splat(wrap(difference) if f.angular[first + i] else difference))
    if not _whiten(f, first, m):
        return math.nan
    if f.axis_step:  # 4: K_xyᵀ = slope U
        axis_points.find_slope(f, m)
    else:
        product(f.slope, f.spread, f.unit_weighted, m, p, n)
    # 3: K_y = slope slopeᵀ + N, where N is DDᵀ and the scatter of h that the slope leaves.
    add_product(f.spread, f.slope, f.unit, m, n, p, -1.0)
    unexplained, scratch = f.unexplained, f.scratch
    scatter(f, unexplained, m)
    for i in range(m):
        j = i - i % LANES
        store(unexplained, i, j, load(unexplained, i, j) + between(splat(1.0), i - j, i - j + 1))
    _keep_positive(f, unexplained, m)
    if f.n > n:
        linear_terms.innovate_terms(f, first, m)
    for i in range(0, m, LANES):
        for j in range(0, n, LANES):
            transpose_block(scratch, f.joint_slope, i, j, splat(1.0))
    copy(f.innovation_root, f.joint_noise, m, m)
    add_product(f.innovation_root, f.joint_slope, scratch, m, n, m, 1.0)
    if cholesky(f.innovation_root, f.innovation_pivots, f.innovation_root, m) != 0:
        f.repairs += 1
    copy(scratch, f.innovation, m, 1)
    solve_lower(scratch, f.innovation_root, f.innovation_pivots, m, 1)
    squares = 0.0
    for i in range(m):
        squares += at(scratch, i, 0) ** 2
    return squares


@compiled
def cross_covariance(f: SigmaPointFilter, m: int) -> None:
    """Step 4 in full: K_xyᵀ, into `gain`."""
    product(f.gain, f.joint_slope, f.root, m, f.own, f.n)
    if f.n > f.own:
        linear_terms.add_rest_to_gain(f, f.gain, m)


@compiled
def correction(f: SigmaPointFilter, m: int, out: Matrix) -> None:
    """Step 6: L (y - m_y), as the step that adds to x̂."""
    product(out, f.innovation.T, f.gain, 1, m, f.n)
    bend_correction(f, out[0])
    for k in range(f.spared_count):
        put(out, 0, f.spared[k], 0.0)


@compiled
def correct(f: SigmaPointFilter, m: int, tolerance: float) -> None:
    """Finish the update that `innovate` began, and spend the tolerance."""
    n, own, gain, remainder = f.n, f.own, f.gain, f.scratch
    cross_covariance(f, m)  # 5: Lᵀ = K_y⁻¹ K_xyᵀ
    solve_lower(gain, f.innovation_root, f.innovation_pivots, m, n)
    solve_upper(gain, f.innovation_root, f.innovation_pivots, m, n)
    spare(f, gain, m)
    correction(f, m, f.average)  # 6
    # 7, in Joseph's form: P = AᵀA + L N Lᵀ, where A = U - slopeᵀ Lᵀ is the `remainder`. It holds
    # for any gain, and as a sum of squares it stays positive where P - L K_y Lᵀ would cancel.
    copy(remainder, f.root, own, n)
    add_product(remainder, f.joint_slope.T, gain, own, m, n, -1.0)
    product(f.covariance, remainder.T, remainder, n, own, own)
    product(f.seen, f.joint_noise, gain, m, m, own)
    add_product(f.covariance, gain.T, f.seen, n, m, own, 1.0)
    if n > own:
        linear_terms.correct_terms(f, m)
    f.theta = 0.0
    if tolerance > 0:
        inflate(f, m, tolerance)  # 8 and 9
    move(f, f.average[0], f.sees_world != 0)
    if f.theta > 0 and len(f.turning):  # Callers take the inflation off again by this root of it.
        carry(f, f.seen.T, len(f.weighting) or m, f.average[0], f.sees_world != 0)
    cap_angles(f)


@compiled
def is_sound(mean: float, variance: float) -> bool:
    """Whether these of one state are finite, and far from overflow."""
    return abs(mean) < LARGEST_MEAN and 0 <= variance < LARGEST_VARIANCE


@compiled
def settle(f: SigmaPointFilter) -> bool:
    """Make the covariance exactly symmetric, and say whether the estimate is still usable."""
    mirror(f.covariance, f.n)
    sound = True
    for i in range(f.n):
        sound &= is_sound(f.scope[i], at(f.covariance, i, i))
    return sound
