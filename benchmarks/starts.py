"""How many fits reach their minimum from poor starts: `python -m benchmarks.starts`."""

import sys
import warnings

import numpy as np
from scipy import special

import gadfit_dist as gd
from tests.reference import DATA

X = np.linspace(0.1, 10, 100)
SIZE = 1e4  # of the data
SEEDS = 20


def bell(x, center, width):
    return np.exp(-(((x - center) / width) ** 2) / 2)


# Each model with the true values of its linear parameters, in units of SIZE, and those of the others.
MODELS = {
    "decay": (lambda x, a, b, tau: a * np.exp(-x / tau) + b, [1, 0.1], [2]),
    "two decays": (lambda x, a, b, fast, slow: a * np.exp(-fast * x) + b * np.exp(-slow * x), [1, 0.5], [2, 0.3]),
    "stretched decay": (lambda x, a, b, tau, power: a * np.exp(-((x / tau) ** power)) + b, [1, 0.1], [2, 0.7]),
    "Gaussian": (lambda x, a, b, center, width: a * bell(x, center, width) + b, [1, 0.2], [4, 0.8]),
    "Lorentzian": (lambda x, a, b, center, width: a / (1 + ((x - center) / width) ** 2) + b, [1, 0.2], [5, 0.6]),
    "two Gaussians": (lambda x, a, b, c, v, d, w: a * bell(x, c, v) + b * bell(x, d, w), [1, 0.6], [3, 0.7, 6.5, 1]),
    "saturation": (lambda x, top, half: top * x / (half + x), [1], [0.8]),
    "Hill": (lambda x, top, b, half, n: top / (1 + (half / x) ** n) + b, [1, 0.1], [3, 2.5]),
    "logistic": (lambda x, a, b, center, width: a * special.expit((x - center) / width) + b, [1, 0.2], [5, 0.7]),
    "power law": (lambda x, a, b, power: a * x**power + b, [0.1, 0.2], [1.4]),
    "ringing": (lambda x, a, b, tau, w, p: a * np.exp(-x / tau) * np.cos(w * x + p) + b, [1, 0.3], [4, 2, 0.8]),
    "rise and fall": (lambda x, a, fast, slow: a * (np.exp(-slow * x) - np.exp(-fast * x)), [1], [2, 0.3]),
}


def amplitudes_at_one(generator, linear, others):
    return [*np.ones(len(linear)), *(others * generator.uniform(0.7, 1.3, len(others)))]


def all_off_threefold(generator, linear, others):
    truth = np.concatenate([linear, others])
    return truth * 3 ** generator.uniform(-1, 1, len(truth))


def count_successes(name, draw_start, seeds):
    """The fits that reach the minimum, and the passes that those took."""
    model, linear, others = MODELS[name]
    linear = SIZE * np.array(linear)
    names = model.__code__.co_varnames[1 : model.__code__.co_argcount]
    passes = []
    for seed in range(seeds):
        generator = np.random.default_rng(seed)
        data = gd.Dataset(X, generator.normal(model(X, *linear, *others), SIZE / 100))
        lowest = gd.fit(model, data, dict(zip(names, [*linear, *others], strict=True))).chi2
        start = draw_start(generator, linear, np.array(others))
        result = gd.fit(model, data, dict(zip(names, start, strict=True)), max_iter=300)
        if result.converged and result.chi2 < lowest * (1 + 1e-6):
            passes.append(result.evaluations["passes"])
    return passes


def streak(t, a, rates, center, width):
    """Four decays, blurred by the instrument, with what is left from the camera's earlier sweeps."""
    u, period = t - center, 13200
    total = 0
    for size, k in zip(a, rates, strict=True):
        blurred = np.exp(k * (k * width**2 / 2 - u)) * special.erfc((k * width - u / width) / np.sqrt(2)) / 2
        earlier = (np.exp(-k * (u + period)) + np.exp(-k * (period / 2 - u))) / (1 - np.exp(-k * period))
        total = total + size * (blurred + earlier)
    return total


def fluorescence(seeds):
    """Rates off by 3 to 10 times either way, and amplitudes at 1."""
    lines = (DATA / "fluorescence" / "data.ascii").read_text().splitlines()
    times = np.array(lines[4].split(), dtype=float)
    rows = [np.array(line.split(), dtype=float) for line in lines[5:] if len(line.split()) == len(times) + 1]
    data = [gd.Dataset(times, row[1:]) for row in rows]
    passes = []
    for seed in range(seeds):
        generator = np.random.default_rng(seed)
        factors = np.exp(generator.uniform(np.log(3), np.log(10), 4) * generator.choice([-1, 1], 4))
        rates = np.array([0.225, 0.068, 0.0212, 0.00016]) * factors
        start = {"a": gd.Local(np.ones((len(data), 4))), "rates": rates, "center": -83, "width": 1.5}
        result = gd.fit(streak, data, start, max_iter=300, threads=1)
        if result.converged and result.chi2 < 87499627.1 * (1 + 1e-6):  # pyglotaran's minimum
            passes.append(result.evaluations["passes"])
    return passes


def main(seeds=SEEDS):
    warnings.simplefilter("ignore", gd.FitWarning)
    print("| start | reach the minimum | median passes | by model |\n|---|---|---|---|")
    for draw_start in (amplitudes_at_one, all_off_threefold):
        passes = [count_successes(name, draw_start, seeds) for name in MODELS]
        counts = [len(each) for each in passes]
        label = draw_start.__name__.replace("_", " ")
        print(f"| {label} | {sum(counts)} of {seeds * len(MODELS)} | {np.median(np.hstack(passes)):.0f} | {counts} |")
    if DATA.exists():
        passes = fluorescence(seeds)
        print(f"| fluorescence | {len(passes)} of {seeds} | {np.median(passes):.0f} | |")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
