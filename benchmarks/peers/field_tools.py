"""The tools of two fields, on their own ground: sasmodels for small-angle scattering, refnx for reflectivity.

Both integrate by fixed rules, so their curves are less accurate, and their chi2 is near ours but not the same.
"""

import numpy as np
from scipy import optimize

from benchmarks import workloads


def sasmodels_curve(q):
    """(scale, radius, length, spread, background) -> intensity, with the 35 radii that SasView takes by default."""
    from sasmodels import core, direct_model

    kernel = core.load_model("cylinder", dtype="double", platform="dll").make_kernel([q])
    fixed = {"sld": 1 + workloads.CYLINDER_CONTRAST, "sld_solvent": 1}
    radii = {"radius_pd_type": "schulz", "radius_pd_n": 35, "radius_pd_nsigma": 8}

    def curve(scale, radius, length, spread, background):
        values = {"scale": scale, "radius": radius, "length": length, "radius_pd": spread, "background": background}
        return direct_model.call_kernel(kernel, values | fixed | radii)

    return curve


def refnx_curve(q):
    """Its functional interface, which is its fastest, with 17 nodes for the resolution at each point."""
    from refnx.reflect import reflectivity

    def curve(top, bottom, top_density, bottom_density, roughness, background):
        slabs = [
            [0, 0, 0, 0],
            [top, top_density, 0, roughness],
            [bottom, bottom_density, 0, roughness],
            [0, workloads.SUBSTRATE_DENSITY, 0, workloads.SUBSTRATE_ROUGHNESS],
        ]
        return reflectivity(q, np.array(slabs), bkg=background, dq=workloads.RESOLUTION * q, threads=1)

    return curve


def _least_squares(make_curve, fit):
    (dataset,) = fit.data
    curve = make_curve(dataset.x)
    start = fit.shared_start()

    def residuals(factors):
        return (curve(*(factors * start)) - dataset.y) / dataset.sigma

    return lambda: 2 * optimize.least_squares(residuals, np.ones(len(start)), method="lm").cost


def sasmodels(workload, fit):
    return _least_squares(sasmodels_curve, fit)


def refnx(workload, fit):
    return _least_squares(refnx_curve, fit)


def curve_errors(tool, fit):
    """The largest relative error of our curve and of the tool's, at the true values, against a reference."""
    q = fit.data[0].x
    if tool == "sasmodels":
        truth, by_hand, make_curve = workloads.CYLINDERS, workloads.cylinders_by_hand, sasmodels_curve
    else:
        truth, by_hand, make_curve = workloads.FILM, workloads.film_by_quad, refnx_curve
    reference = by_hand(q, **truth)
    return [np.max(abs(curve / reference - 1)) for curve in (fit.models(q, **truth), make_curve(q)(**truth))]
