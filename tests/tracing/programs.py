"""Random NumPy programs. Each line is tried on NumPy as it is drawn, and kept if NumPy takes it."""

import functools
import warnings

import numpy as np
from scipy import special

X = np.array([-2.0, -0.75, 0.0, 0.5, 1.0, 1.75, 3.0])  # few bits each, so that ties and zeros are exact
PARAMETERS = {"a": np.float64(1.5), "b": np.float64(-0.5), "g": np.float64(0.0)}
CONSTANTS = {
    "short": np.array([0.5, -1.0, 2.0]),
    "long": np.arange(-9, 11) / 4,
    "knots": np.arange(-9, 11) / 4,
    "whole": np.arange(20) % 7 - 2,
    "matrix": (np.arange(60).reshape(20, 3) % 11 - 4) / 2,
    "per_point": np.array([1.0, 0.5, -2.0, 4.0, 0.0, 3.0, -1.5]),
}

# {u}, {v} and {w} are earlier variables, {m} is a mask among them, {z} is complex, {n} is a number.
MASKS = """
{u} > {n} ; {u} <= {v} ; {u} == {v} ; {m} & {m} ; {m} | ~{m} ; {m} ^ {m} ; {m} + {m} ; {m} * {m} ; 1.0 * {m} ; 1 * {m}
{m} / 2 ; {m} + 0 ; sum([{m}, {m}, {m}]) ; np.sum([{m}, {m}], axis=0) ; {m}.astype(float) ; {m}.astype(int) ; abs({m})
np.where({m}, {u}, {n}) ; np.where({m}, {m}, {m}) ; np.maximum({m}, {m}) ; np.select([{m}, {m}], [{u}, {n}], 1)
{u}.astype(bool) ; np.logical_xor({u}, {m}) ; np.zeros_like({u}) ; np.full_like({u}, 2.5) ; np.clip({u}, -1, {v})
np.piecewise({u}, [{u} < 0, {u} >= 1], [lambda t: 1.5 - t, {n}, np.abs]) ; np.isclose({u}, {v}) ; np.signbit({u})
"""
ARITHMETIC = """
{u} + {v} ; {u} - {v} ; {u} * {v} ; {u} * {n} ; {n} - {u} ; {u} + {n} ; {u} / {n} ; -{u} ; {u} ** 2 ; {u} // 2 ; {u} % 3
(2 * {u}).astype(int) ; ~{u} ; {u} & 1 ; np.floor({u}) ; np.round({u}) ; np.sign({u}) ; np.minimum({u}, {n}) ; +{u}
divmod({u}, 2)[1] ; np.copysign(1.0, {u}) ; np.arctan2({u}, -1.0) ; np.polyval([{n}, b, 1], {u}) ; np.modf({u} * 1.0)[0]
np.interp({u}, [-1, 0, 2], [a, b, 2]) ; np.interp({u}, knots, a * long**2) ; np.searchsorted(knots, {u})
"""
VIEWS = """
{u} ; {u}[:] ; {u}[0] ; {u}[-1] ; {u}[..., 1] ; {u}[1:] ; {u}[::-1] ; {u}[..., ::2] ; {u}[:, None] ; {u}[None] ; {u}.T
{u}.copy() ; {u}.ravel() ; {u}.flatten() ; {u}.reshape(-1, 1) ; np.asarray({u}) ; np.array({u}) ; np.asarray({u}, float)
{u}[[0, 2]] ; {u}.real ; {u}.imag ; np.squeeze({u}) ; np.atleast_2d({u}) ; np.moveaxis({u}, 0, -1) ; np.flip({u}, 0)
np.stack([{u}, {v}]) ; np.array([{u}, {v}, {u}]) ; np.stack([{u}, {v}], axis=-1) ; np.vstack([{u}, {v}])
np.concatenate([{u}, {v}]) ; np.column_stack([{u}, {v}]) ; {u}.astype(float, copy=False) ; np.zeros({u}.shape)
np.ones(len({u})) ; np.zeros((3, len({u}))) ; np.broadcast_arrays({u}, {v})[0] + 0 ; np.roll({u}, 1) ; np.tile({u}, 2)
np.tile({u}, (2, 1)) ; np.repeat({u}[..., None], 14, axis=-1) ; np.repeat({u}, 2, axis=0) ; np.c_[{u}, {v}]
np.r_[1, {u}]
"""
WRITES = """
{u} += {v} ; {u} -= {n} ; {u} *= {v} ; {u} /= 2 ; {u} **= 2 ; {u} //= 2 ; {u} %= 2 ; {m} &= {m}
{m} |= {m} ; {u} += {m} ; {u}[np.where({m})] = {n} ; long[3] = {n} ; short[:] *= {n}
{u}[{m}] = {n} ; {u}[{u} > 0] *= 2 ; {u}[{m}] += 1 ; {u}[0] = {v} ; {u}[-1] += {n} ; {u}[:] = {v} ; {u}[...] = {n}
{u}[1:] = {n} ; {u}[..., 0] = {v} ; {u}[0][{m}] = {n} ; {u}[:, {m}] = {n} ; {u}[0, {m}] = {n} ; {u}[:].fill({n})
np.add({u}, {v}, out={u}) ; np.multiply({u}, 2, out={v}, where={m}) ; np.copyto({u}, {v}) ; {u}.T[0] = {n}
np.clip({u}, 0.25, 1, out={u}) ; {z}.imag = {u} ; {z}.real[...] = {n} ; {u}[{m}] = {v}[{m}] ; {u}.ravel()[...] = {n}
"""
REDUCTIONS = """
{u}.sum(axis=0) ; {u}.sum(axis=-1) ; {u}.sum() ; {u}.sum(axis=-1, keepdims=True) ; {u}.mean(axis=-1) ; {u}.max(axis=-1)
{u}.min() ; np.prod(np.sign({u}), axis=-1) ; {m}.any(axis=0) ; {m}.all() ; {m}.sum(axis=-1) ; np.cumsum({u}, axis=-1)
{u} @ {v} ; np.outer({u}, {v}) ; np.dot({u}, {v}) ; np.einsum("...i,i->...", {u}, {v}) ; np.einsum("ij,kj", {u}, {v})
np.trapezoid({u}, axis=-1) ; np.trapezoid({u}, long) ; np.diff({u}) ; {u}[:, None] * long ; {u}[..., None] - short
a * long ; b * whole ; g + matrix ; {u} * per_point ; {u}.size * 1.0 ; np.linspace(0, {u}, 17) ; {u}[{m}].sum()
np.array([2 * t if t > 0 else a for t in {u}]) ; np.array([t * i for i, t in enumerate({u})]) ; max({u}) ; sum({u})
np.array([s - t for s, t in zip({u}, {v})]) ; np.vectorize(lambda t: 1.0 * max(t, b))({u}) ; np.trace({u})
long[(2 * {u}).astype(int) % 20] ; matrix[({u} > 0) * 3] ; np.apply_along_axis(np.sum, 0, {u}) ; np.cross({u}, short)
np.array([{u}[i] * per_point[i] for i in range(len({u}))]) ; np.average({u}, axis=-1, weights=abs(long))
"""
COMPLEX = """
{u} + 0j ; {u} - 1j * g ; {u} * 1j ; {u} + 1j * {v} ; {z} * {z} ; {z} * {u} ; {z} + {u} ; {u} - {z} ; {z} / 2 ; {z} / -4
-{z} ; {z}.conj() ; {z} ** 2 ; {z} ** 3 ; 1 - {z} ** 2 ; {u}.astype(complex) ; np.where({m}, {z}, {u}) ; {z} == {z}
"""
SPECIAL = """
special.jv(2, {u}) ; special.jv(a, abs({u})) ; special.yv(1, 1 + abs({u})) ; special.ive({n}, 1 + abs({u}))
special.kv(b, {z} + 9) ; special.i1e({u} * 1.0) ; special.spherical_jn(2, {u} * 1.0) ; special.spherical_in(5, {u} / 9)
special.exp1({z} + 9) ; special.expi(-1 - abs({u})) ; special.expn(2, abs({u}) * 1.0) ; special.sici({u} * 1.0)[0]
special.gammainc(a, abs({u})) ; special.gammaincc(1 + abs({u}), a) ; special.beta(a, 1 + abs({u})) ; special.erf({z})
special.betainc(a, 2, 1 / (2 + abs({u}))) ; special.ellipk(-1.0 * abs({u})) ; special.ellipe(b - abs({u}))
special.lambertw({u} + 9) ; special.hyp1f1(a, 2, -1.0 * abs({u})) ; special.hyp2f1(a, 1, 3, b - abs({u}))
special.airy({u} * 1.0)[1] ; special.ndtr({u} * 1.0) ; special.log_ndtr({u} * 1.0) ; special.erfinv(1 / (2 + abs({u})))
special.xlogy({u}, 1.0 + abs({v})) ; special.logsumexp({u} * 1.0, axis=0) ; special.eval_legendre(3, {u} * 1.0)
special.sph_harm_y(3, -1, {u} * 1.0, a)
"""
# These round, so nothing else is computed from them: a rounding error could land on the other side of a cut.
LAST = """
np.sqrt({z}) ; np.log({z}) ; np.angle({z}) ; {z} ** 0.5 ; {z} ** 0.3 ; {z} ** a ; np.arcsin({z}) ; np.arccos({z})
np.arctan({z}) ; np.arcsinh({z}) ; np.arccosh({z}) ; np.arctanh({z}) ; np.log10({z}) ; np.log1p({z}) ; np.exp({z})
np.sqrt(1 / {z}) ; np.log({z} ** -1) ; np.sqrt({u} / {z}.real) ; np.tanh({z}) ; np.tan({z}) ; np.sin({z}) ; abs({z})
np.cosh({z}) ; np.expm1({z}) ; np.emath.sqrt({u}) + 0j ; np.emath.log({u}) + 0j ; np.linalg.norm({u}, axis=-1)
np.std({u}, axis=-1) ; np.interp({u}, knots, long * (a + 2j)) ; np.logaddexp.reduce({u} * 1.0, axis=-1) ; {z} / {z}
np.linalg.inv({u}[..., None, None] * matrix[:3] + 9 * np.eye(3))
np.linalg.det({u}[..., None, None] + matrix[4:7].T ** 2)
np.linalg.solve({u}[..., None, None] + matrix[2:4, :2], [1, b])
np.linalg.matrix_power({u}[..., None, None] + np.eye(2), 5)
"""
KINDS = {
    "masks": (MASKS, ARITHMETIC, WRITES),
    "views": (VIEWS, WRITES, WRITES, ARITHMETIC),
    "sums": (REDUCTIONS, REDUCTIONS, VIEWS, ARITHMETIC, WRITES),
    "complex": (COMPLEX, COMPLEX, COMPLEX, VIEWS, REDUCTIONS, WRITES),
    "special": (SPECIAL, SPECIAL, VIEWS),
}
START = ["v0 = x * 1.0", "v1 = a * x", "v2 = x > b", "v3 = x - 1j * g", "v4 = np.stack([x, x * b])", "v5 = b * long"]


def _templates(text):
    return [template.strip() for line in text.strip().splitlines() for template in line.split(" ; ")]


@functools.lru_cache(maxsize=4)
def _code_of(lines):
    names = sorted({line.split(" = ")[0] for line in lines if line.split(" = ")[0].isalnum()})
    body = [*lines, f"return dict({', '.join(f'{name}={name}' for name in names)})"]
    return compile("def f(x, a, b, g):\n    " + "\n    ".join(body), "<program>", "exec")


def function_of(lines):
    """`f(x, a, b, g)` runs the lines, and returns its variables by name."""
    namespace = {"np": np, "special": special, **{name: array.copy() for name, array in CONSTANTS.items()}}
    exec(_code_of(tuple(lines)), namespace)
    return namespace["f"]


def on_numpy(lines):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return function_of(lines)(X.copy(), **PARAMETERS)


def _fill(template, variables, generator):
    kinds = {"m": "b", "z": "c"}
    pieces = template.split("{")
    chosen = {}
    for piece in pieces[1:]:
        letter = piece[0]
        names = [name for name, value in variables.items() if np.asarray(value).dtype.kind in kinds.get(letter, "bifc")]
        if letter == "n":
            name = generator.choice(["0", "1", "2", "-1", "0.0", "0.5", "-1.5", "a", "b", "g"])
        else:  # the later a variable, the likelier
            name = names[max(generator.integers(len(names), size=2))]
        is_fixed = letter == "u" or (letter == "m" and "] = {v}[" in template)
        pieces[0] += (chosen.setdefault(letter, name) if is_fixed else name) + piece[2:]
    return pieces[0]


def _is_usable(variables):
    arrays = [np.asarray(value) for value in variables.values()]
    return all(
        array.dtype in (bool, int, float, complex) and 0 < array.size < 500 and (abs(array) < 1e6).all()
        for array in arrays
    )


def random_program(kind, seed, is_traced, length=8):
    """Lines that `is_traced` refuses are left out too, so that the program can go on."""
    generator = np.random.default_rng([seed, list(KINDS).index(kind)])
    lines = list(START)
    variables = on_numpy(lines)
    while len(lines) < len(START) + length + 2:
        is_last = len(lines) >= len(START) + length
        family = LAST if is_last else KINDS[kind][generator.integers(len(KINDS[kind]))]
        text = _fill(generator.choice(_templates(family)), variables, generator)
        line = text if family is WRITES else f"v{len(lines)} = {text}"
        try:
            following = on_numpy([*lines, line])
        except (ValueError, TypeError, IndexError, AttributeError, Warning):
            continue
        if _is_usable(following) and is_traced([*lines, line]):
            lines.append(line)
            variables = variables if is_last else following
    return lines
