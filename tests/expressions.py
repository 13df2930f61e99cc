"""Every operation with its mpmath twin, and random expressions of them."""

import mpmath as mp
import numpy as np
from scipy import special


def _voigt(x, sigma, gamma):
    z = mp.mpc(x, gamma) / (sigma * mp.sqrt(2))
    return (mp.exp(-z * z) * mp.erfc(-1j * z)).real / (sigma * mp.sqrt(2 * mp.pi))


ANY, POSITIVE, UNIT, SIGNED_UNIT, ABOVE_ONE = (-3, 3), (0.1, 4), (0.05, 0.95), (-0.9, 0.9), (1.1, 4)

# name: (as a user writes it, in mpmath, the range of each argument)
FUNCTIONS = {
    "add": (lambda a, b: a + b, lambda a, b: a + b, ANY, ANY),
    "subtract": (lambda a, b: a - b, lambda a, b: a - b, ANY, ANY),
    "multiply": (lambda a, b: a * b, lambda a, b: a * b, ANY, ANY),
    "divide": (lambda a, b: a / b, lambda a, b: a / b, ANY, POSITIVE),
    "power": (lambda a, b: a**b, lambda a, b: a**b, POSITIVE, ANY),
    "cube": (lambda a: a**3, lambda a: a**3, ANY),
    "inverse square": (lambda a: a**-2, lambda a: a**-2, POSITIVE),
    "inverse root": (lambda a: a**-0.5, lambda a: 1 / mp.sqrt(a), POSITIVE),
    "square": (np.square, lambda a: a * a, ANY),
    "reciprocal": (np.reciprocal, lambda a: 1 / a, POSITIVE),
    "abs": (abs, abs, ANY),
    "minimum": (np.minimum, min, ANY, ANY),
    "maximum": (np.maximum, max, ANY, ANY),
    "clip": (lambda a: np.clip(a, -1, 1.5), lambda a: min(max(a, -1), 1.5), ANY),
    "where": (
        lambda a, b: np.where((a > b) | ~(a >= -2), a * b, b),
        lambda a, b: a * b if a > b or a < -2 else b,
        ANY,
        ANY,
    ),
    "mod": (lambda a, b: a % b, lambda a, b: a % b, ANY, POSITIVE),
    "sqrt": (np.sqrt, mp.sqrt, POSITIVE),
    "cbrt": (np.cbrt, mp.cbrt, POSITIVE),
    "hypot": (np.hypot, mp.hypot, ANY, ANY),
    "exp": (np.exp, mp.exp, ANY),
    "exp2": (np.exp2, lambda a: 2**a, ANY),
    "expm1": (np.expm1, mp.expm1, ANY),
    "log": (np.log, mp.log, POSITIVE),
    "log2": (np.log2, lambda a: mp.log(a, 2), POSITIVE),
    "log10": (np.log10, mp.log10, POSITIVE),
    "log1p": (np.log1p, mp.log1p, POSITIVE),
    "logaddexp": (np.logaddexp, lambda a, b: mp.log(mp.exp(a) + mp.exp(b)), ANY, ANY),
    "sin": (np.sin, mp.sin, ANY),
    "cos": (np.cos, mp.cos, ANY),
    "tan": (np.tan, mp.tan, SIGNED_UNIT),
    "arcsin": (np.arcsin, mp.asin, SIGNED_UNIT),
    "arccos": (np.arccos, mp.acos, SIGNED_UNIT),
    "arctan": (np.arctan, mp.atan, ANY),
    "arctan2": (np.arctan2, mp.atan2, ANY, ANY),
    "sinh": (np.sinh, mp.sinh, ANY),
    "cosh": (np.cosh, mp.cosh, ANY),
    "tanh": (np.tanh, mp.tanh, ANY),
    "arcsinh": (np.arcsinh, mp.asinh, ANY),
    "arccosh": (np.arccosh, mp.acosh, ABOVE_ONE),
    "arctanh": (np.arctanh, mp.atanh, SIGNED_UNIT),
    "sinc": (np.sinc, mp.sincpi, SIGNED_UNIT),
    "polyval": (lambda a, b: np.polyval([b, 2 * b, b - 1], a), lambda a, b: b * (a + 1) ** 2 - 1, ANY, ANY),
    "interp": (
        lambda a, b: (
            np.interp(a, [-2, 0, 2], np.array([1.0, 0, 0]) + b * np.array([0, 1, 3]))
            if np.ndim(b) == 0
            else b * np.interp(a, [-2, 0, 2], [0, 1, 3]) + np.interp(a, [-2, 0], [1, 0])
        ),
        lambda a, b: 1 if a < -2 else 3 * b if a > 2 else -a / 2 + b * (1 + a / 2) if a < 0 else b * (1 + a),
        ANY,
        ANY,
    ),
    "erf": (special.erf, mp.erf, ANY),
    "erfc": (special.erfc, mp.erfc, ANY),
    "erfcx": (special.erfcx, lambda a: mp.exp(a * a) * mp.erfc(a), (-1, 40)),
    "dawsn": (special.dawsn, lambda a: mp.sqrt(mp.pi) / 2 * mp.exp(-a * a) * mp.erfi(a), ANY),
    "ndtr": (special.ndtr, mp.ncdf, ANY),
    "gamma": (special.gamma, mp.gamma, POSITIVE),
    "gammaln": (special.gammaln, mp.loggamma, POSITIVE),
    "digamma": (special.digamma, mp.digamma, POSITIVE),
    "expit": (special.expit, mp.sigmoid, ANY),
    "logit": (special.logit, lambda a: mp.log(a / (1 - a)), UNIT),
    "spence": (special.spence, lambda a: mp.polylog(2, 1 - a).real, (0.4, 1.6)),
    "j0": (special.j0, lambda a: mp.besselj(0, a), ANY),
    "j1": (special.j1, lambda a: mp.besselj(1, a), ANY),
    "i0": (special.i0, lambda a: mp.besseli(0, a), ANY),
    "i1": (special.i1, lambda a: mp.besseli(1, a), ANY),
    "k0": (special.k0, lambda a: mp.besselk(0, a), POSITIVE),
    "k1": (special.k1, lambda a: mp.besselk(1, a), POSITIVE),
    "voigt_profile": (special.voigt_profile, _voigt, (-20, 20), (0.3, 2), (0.1, 2)),
}


def random_expression(seed, inputs=3, depth=3):
    """A function of `inputs` numbers, and its twin. Each argument is squeezed into its operation's range."""
    generator = np.random.default_rng(seed)

    def grow(level):
        if level == 0:
            index = generator.integers(inputs)
            return lambda twin, x: x[index]
        entry = list(FUNCTIONS.values())[generator.integers(len(FUNCTIONS))]
        children = [(grow(level - 1), *span) for span in entry[2:]]

        def node(twin, x):
            values = [(child(twin, x), low, high) for child, low, high in children]
            return entry[twin](
                *(low + (high - low) * (0.47 + v / (2.2 * (1 + v * v) ** 0.5)) for v, low, high in values)
            )

        return node

    tree = grow(depth)
    return lambda x: tree(0, x), lambda *x: tree(1, x)
