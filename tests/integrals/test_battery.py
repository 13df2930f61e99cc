from collections import Counter

import pytest

from tests.integrals import battery

FIXED = {f"Kahaner {number}": case for number, case in enumerate(battery.KAHANER, start=1)}
FIXED |= {f"QUADPACK {number}": case for number, case in enumerate(battery.QUADPACK, start=1)}


@pytest.mark.parametrize("name", FIXED)
@pytest.mark.slow
def test_published_integrands_and_their_derivatives(name):
    assert battery.judge_fixed(FIXED[name]) == Counter([("value", "right"), ("derivative", "right")])


@pytest.mark.parametrize("name", battery.FAMILIES)
@pytest.mark.slow
def test_families_alone_in_arrays_and_differentiated(name):
    counts = battery.judge_family(battery.FAMILIES[name], 100)
    assert counts == {(what, "right"): 100 for what in ("value", "in an array", "derivative")}


def test_the_battery_tells_a_method_that_sees_only_values():
    family = battery.FAMILIES["Gaussian on a background"]
    exact = battery.exact_with_slopes(family, 0.3, -6)[0]
    assert battery.verdict(lambda: battery.by_scipy(lambda t: family.f(t, 0.3, -6), 0, 1), exact, 1e-3) == "wrong"
