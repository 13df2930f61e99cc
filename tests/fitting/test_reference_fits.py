import numpy as np
import pytest

import gadfit_dist as gd
from tests.reference import CASES, NIST_MODELS
from tests.support import assert_same_bits, flat


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_on_threads_and_on_dask(reference, client, case):
    on_threads = gd.fit(*CASES[case]())
    reference.assert_agrees(on_threads, case)
    assert_same_bits(gd.fit(*CASES[case](), client=client), on_threads)


@pytest.mark.parametrize("start", [0, 1])
@pytest.mark.parametrize("name", NIST_MODELS)
@pytest.mark.slow
def test_nist_with_the_default_settings(reference, name, start):
    problem = reference.nist(name)
    result = gd.fit(problem.model, gd.Dataset(problem.x, problem.y), problem.params(start))
    assert result.converged
    np.testing.assert_allclose(flat(result.values), problem.values, rtol=1e-6)
    if name != "Lanczos1":  # its residuals are at the level of rounding
        np.testing.assert_allclose(flat(result.stderr), problem.stderr, rtol=1e-4)


def test_lanczos1_in_quadruple_precision(reference):
    import mpmath as mp

    problem = reference.nist("Lanczos1")
    with mp.workdps(40):
        y, x = zip(
            *(
                map(mp.mpf, line.split())
                for line in (reference.DATA / "nist" / "Lanczos1.dat").read_text().splitlines()[60:]
            ),
            strict=True,
        )
    precise = gd.fit(problem.model, gd.Dataset(x, y), problem.params(1)).refine()
    assert precise.converged
    assert float(precise.chi2) == pytest.approx(1.4307867721e-25, rel=1e-10, abs=0)
    np.testing.assert_allclose(flat(precise.stderr).astype(float), problem.stderr, rtol=1e-9)


def test_the_demos_data_is_the_reference_data(reference):
    from examples.latex_spheres import measurements

    for ours, theirs in zip(measurements(), CASES["latex"]()[1], strict=True):
        np.testing.assert_array_equal([*ours.x, ours.y, ours.sigma], [*theirs.x, theirs.y, theirs.sigma])


def test_muon_counts_by_poisson_likelihood(reference):
    from scipy import optimize, special

    def counts(t, initial, lifetime, background):
        return initial * np.exp(-(t - 20) / lifetime) + background

    t, y = np.loadtxt(reference.DATA / "muon" / "HIFI_160973_muon_count.txt", usecols=(0, 1)).T
    assert (y == 0).any()
    result = gd.fit(counts, gd.Dataset(t, y), {"initial": 5, "lifetime": 2, "background": 0.5}, loss="poisson")
    found = optimize.minimize(
        lambda p: 2 * special.kl_div(y, counts(t, *p)).sum(), [5, 2, 0.5], method="Nelder-Mead", tol=1e-10
    )
    assert result.chi2 == pytest.approx(found.fun, rel=1e-10)
    np.testing.assert_allclose(flat(result.values), found.x, rtol=1e-5)
