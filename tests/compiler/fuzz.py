"""Random graphs of every supported Op, dtype and extreme value, judged by PyTensor.

    python tests/compiler/fuzz.py FIRST_SEED STOP_SEED

The tests run a few seeds, and this command as many as you like. On about one graph in fifty,
PyTensor 2's own rewriter runs for minutes or more: go on from the next seed.
"""

import sys
import warnings

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import applys_between
from pytensor.printing import pp

from pymc_is.compiler import BatchedFunction, Judge, gradient, stabilised, to_double
from pymc_is.compiler._reference import Reference

with warnings.catch_warnings(action="ignore"):
    import pytensor
    from pytensor.ifelse import ifelse

N = 4
X = pt.tensor("x", shape=(3 * N,))
EXTREME = [0, 1, -1, 0.5, 2, 3, 49, 1e-9, -1e-20, 1e-200, 40, -40, 720, -750, 1e9, -1e17, 1e200]
WHOLE = [0, 1, -1, 2, 3, -3, 4, 7, 49, 100, 127, -128, 255, 1000, 40000, 2**31 - 1, 2**40 + 1]
LITERALS = [0, 1, -1, 2, 3, 10, 49, 100, 5000, 1103515245, 0.5, -0.5, 0.1, 2.5, 1e-3, 1.0]
DTYPES = ["bool", "int8", "uint8", "int16", "int32", "int64", "float32", "float64"]
#: Ops after which PyTensor's rewrites may never compute a value that would fail.
_MAY_SKIP = {"Switch", "Shape"}


def named(names):
    return [getattr(pt, name) for name in names.split()]


SMOOTH = named(
    "exp exp2 expm1 log log2 log10 log1p sqrt sqr neg reciprocal sin cos tan sinh cosh tanh arcsin "
    "arccos arctan arcsinh arccosh arctanh sigmoid softplus log1mexp erf erfc erfcx erfinv erfcinv "
    "gamma gammaln psi tri_gamma i0 i1 j0 j1 deg2rad rad2deg abs"
)
SMOOTH_PAIRS = named("add sub mul true_div pow arctan2 logaddexp maximum minimum")
ROUGH = named("floor ceil trunc round round_half_away_from_zero sign isnan isinf invert")
ROUGH_PAIRS = named("lt le gt ge eq neq mod int_div and_ or_ xor")
SPECIAL_PAIRS = named("gammainc gammaincc owens_t iv kv")


def spd(a, b):
    a, b = (pt.switch(pt.isnan(x), 0.5, x) for x in (a, b))
    return pt.outer(pt.tanh(a), pt.tanh(a)) + pt.diag(1 + pt.sigmoid(b))


def recurrence(a, b):
    def step(x, state):
        return pt.tanh(state) * x + 1

    found = pytensor.scan(step, a.astype("float64"), b[0].astype("float64"))
    return found[0] if isinstance(found, tuple) else found


def smooth_moves(rng, a, b, c):
    """Functions that each make a vector from three, and have a gradient almost everywhere."""
    pick, data = rng.choice, rng.normal(size=N)
    literal = LITERALS[rng.integers(len(LITERALS))]
    fixed, square = rng.integers(-N, N, N), pt.outer(a, b)
    return [
        *[lambda: pick(SMOOTH)(a)] * 8,
        *[lambda: pick(SMOOTH_PAIRS)(a, b)] * 6,
        *[lambda: pick(SMOOTH_PAIRS)(*[a, literal][:: pick([1, -1])])] * 5,
        lambda: pick(SMOOTH_PAIRS)(a, data.astype(pick(["float32", "float64"]))),
        lambda: a + pick(SMOOTH)(pt.as_tensor(literal)),
        lambda: pick(SPECIAL_PAIRS)(1 + pt.sigmoid(a), pt.softplus(pt.tanh(b))),
        lambda: pt.betainc(1 + pt.sigmoid(a), 1 + pt.sigmoid(b), pt.sigmoid(c)),
        lambda: pt.log(pick(named("sigmoid exp erfc sqrt i0 abs"))(a)),
        lambda: pt.log(1 - pick(named("sigmoid exp erf"))(a)),
        lambda: pt.log(pick([pt.add, pt.sub])(pt.exp(a), pt.exp(b))),
        lambda: pick([pt.exp(a), 1]) / (1 + pt.exp(a)),
        lambda: pt.exp(a) / pt.exp(a).sum(),
        lambda: b + pt.log(pick([pt.exp(a).sum(), a.prod(), abs(a.prod())])),
        lambda: pick([pt.special.softmax, pt.special.log_softmax])(a.astype("float64"), axis=0),
        lambda: pick(named("sum prod max min mean var logsumexp"))(square, axis=rng.integers(2)),
        lambda: (a[:, None] * np.arange(1.0, 21) / b.sum()).sum(axis=1),
        lambda: pt.log(pt.softplus(a[:, None] + np.linspace(0, 3, 30))).sum(axis=1),
        lambda: pick([pt.cumsum, pt.cumprod])(a),
        lambda: pt.switch(a > b, pick([b, 0]), pick([c, 0])) * c,
        lambda: pt.switch(data > 0, pick(SMOOTH)(a), pick([0, b])),
        lambda: pt.clip(a, -1, abs(b)),
        lambda: ifelse(a[0] > b[1], b.astype("float64"), pick(SMOOTH)(c).astype("float64")),
        lambda: a[fixed] - a[::-1],
        lambda: pick([a[fixed].inc, a[np.unique(fixed % N)].set])(b[0].astype(a.dtype)),
        lambda: pt.concatenate([a, b])[1::2] + pt.repeat(c[:2], 2),
        lambda: square.T.reshape((2, -1))[1, :N] + pt.diagonal(square),
        lambda: square @ c,
        lambda: pt.linalg.cholesky(spd(a, b))[-1],
        lambda: pt.linalg.solve(spd(a, b), c, assume_a=str(pick(["gen", "pos"]))),
        lambda: pt.linalg.solve_triangular(spd(a, b), c, lower=bool(rng.integers(2))),
        lambda: pt.linalg.inv(spd(a, b))[0] * pt.linalg.det(spd(b, c)),
        lambda: recurrence(a, b),
    ]


def rough_moves(rng, a, b, c):
    """Functions that round, compare, wrap around or fail."""
    pick = rng.choice
    literal, index = LITERALS[rng.integers(len(LITERALS))], X[N : 2 * N].astype("int64")
    column = np.arange(20.0)[:, None] * 49

    def whole(x):  # a float that is out of range has no defined integer
        return x if "float" not in x.dtype else pt.switch(abs(x) < 100, x, 0).astype("int64")

    return [
        *[lambda: pick(ROUGH)(a)] * 3,
        *[lambda: pick(ROUGH_PAIRS)(a, pick([b, literal]))] * 6,
        *[lambda: pick(named("add sub mul"))(whole(a), pick([whole(b), 100, 1103515245]))] * 4,
        *[lambda: whole(a).astype(pick(DTYPES))] * 4,
        lambda: whole(a) ** pick([2, 3, 5, abs(index) % 7]),
        lambda: pt.floor(column / index[0]).sum() + a,
        lambda: (column / index[1] >= 1).sum() + a,
        lambda: pt.floor(pt.log(abs(index)) / np.log(10)) + pt.ceil(index * 0.1 - 0.3),
        lambda: a[pick([index, index % N, whole(b).astype("int16")])],
        lambda: a[index[0] % 6].inc(b[0].astype(a.dtype)),
        lambda: ifelse(abs(index[0]) < N, a[index[0]], a[0]) + b,
        lambda: pt.switch(a, b, c),
        lambda: pick(named("argmax argmin any all"))(pt.outer(a, index), axis=0),
        lambda: pt.sort(a),
        lambda: pt.searchsorted(np.array([-1.0, 0, 2]), whole(a)),
    ]


def random_graph(rng, rough):
    pool = [X[:N], X[2 * N :], X[N : 2 * N].astype("int64") if rough else X[N : 2 * N]]
    while len(pool) < 17:
        a, b, c = (pool[rng.integers(len(pool))] for _ in range(3))
        try:
            moves = (rough_moves if rough and rng.random() < 0.5 else smooth_moves)(rng, a, b, c)
            with warnings.catch_warnings(action="ignore"):
                new = moves[rng.integers(len(moves))]()
        except (TypeError, NotImplementedError, OverflowError):  # PyTensor refuses these dtypes
            continue
        pool.append(pt.specify_shape(new, [N]))
    return pool[3:]


def random_points(rng, count):
    points = rng.normal(size=(count, 3 * N)) * rng.choice([0.3, 1, 3], (count, 1))
    extreme = rng.random(points.shape) < np.linspace(-0.3, 0.7, count)[:, None]
    points = np.where(extreme, rng.choice(EXTREME, points.shape), points)
    wide = rng.choice(WHOLE, (count, N))
    points[:, N : 2 * N] = np.where(extreme[:, :N], wide, rng.integers(-N, N, (count, N)))
    return points


def value_faults(seed, count=12):
    """Yield a sentence for each value that contradicts PyTensor, with its rewrites and without."""
    rng = np.random.default_rng(seed)
    vectors, points = random_graph(rng, rough=seed % 3 > 0), random_points(rng, count)
    terms = [sign * y[rng.integers(N)].astype("float64") for y in vectors for sign in (1, -1)]
    judge, reference = Judge(terms), Reference(to_double(terms))
    for backend in ("native", "numpy"):
        [found] = BatchedFunction([X], [pt.stack(terms)], backend=backend, hot=True)(points)
        for point, row in zip(points, found, strict=True):
            for i, value in judge.contradicted({X: point}, dict(enumerate(row))).items():
                [[mended]] = BatchedFunction([X], stabilised([terms[i]]))(point[None])
                if np.isfinite(row[i]) or judge.contradicted({X: point}, {i: mended}):
                    yield f"{backend}, term {i}: {row[i]!r} for {value!r}", terms[i], point
            for i, value in enumerate(reference({X: point}, range(len(terms)))):
                ops = {str(node.op) for node in applys_between([], [terms[i]])}
                failed = isinstance(value.data, IndexError | ZeroDivisionError)
                if failed and not ops & _MAY_SKIP and not np.isnan(row[i]):
                    yield f"{backend}, term {i}: {row[i]!r} for {value.data!r}", terms[i], point


def gradient_faults(seed, count=3):
    """Yield a sentence for each slope that differs from central differences of PyTensor's value."""
    rng = np.random.default_rng(seed)
    vectors, points = random_graph(rng, rough=False), rng.uniform(0.05, 0.95, (count, 3 * N))
    costs = [(y * rng.normal(size=N)).sum() for y in vectors[-6:]]
    slopes, reference = [gradient(cost, [X])[0] for cost in costs], Reference(to_double(costs))
    for backend in ("native", "numpy"):
        found = BatchedFunction([X], slopes, backend=backend, hot=True)(points)
        for row, point in enumerate(points):
            direction = rng.normal(size=3 * N)
            values = [
                [float(each.data) for each in reference({X: point + h * direction}, range(6))]
                for h in (-2e-5, -1e-5, 0, 1e-5, 2e-5)
            ]
            with np.errstate(all="ignore"):
                steps = np.diff(values, axis=0) / 1e-5
                exact, error = steps[1:3].mean(0), np.ptp(steps, axis=0)
                error += 1e-5 * (1 + abs(exact)) + 1e-8 * np.abs(values[2])
            for i in np.flatnonzero(error < 0.01 * (1 + abs(exact))):
                if np.isnan(slope := found[i][row] @ direction):  # so may PyTensor's be
                    [theirs] = Reference(stabilised([pt.grad(costs[i], X)]))({X: point}, [0])
                    if np.isnan(theirs.data).any():
                        continue
                if not abs(slope - exact[i]) <= error[i]:
                    yield f"{backend}, slope {i}: {slope!r} for {exact[i]!r}", costs[i], point


if __name__ == "__main__":
    for seed in range(*map(int, sys.argv[1:3])):
        for search in (value_faults, gradient_faults)[: 2 if seed % 3 == 0 else 1]:
            for sentence, output, point in search(seed):
                print(f"Seed {seed}, {sentence} at {point.tolist()}\n  {pp(output)[:700]}")
                break
