"""A double integral with a closed form, which a table over the points suits."""

import numpy as np

import gadfit_dist as gd

FEWEST_DIRECT_NODES = 15 * 15  # of a point


def rise(x, rate, height):
    return height * gd.integrate(lambda u: gd.integrate(lambda v: u * np.exp(-rate * u * v), 0, x), 0, 1)


def rise_exactly(x, rate, height):
    return height * (1 + np.expm1(-rate * x) / (rate * x)) / rate
