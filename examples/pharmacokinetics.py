"""Pharmacokinetics with repeated oral doses: an ODE with impulses, and an elimination that saturates.

The subjects share the kinetics, and each has its own volume. Each one's dose comes with the data, from a column of the
long table. The data is simulated.

    python examples/pharmacokinetics.py [plot.png]
"""

import sys
import tempfile
from pathlib import Path

import numpy as np

import gadfit_dist as gd

DOSING_TIMES = [0, 12, 24]  # hours


def concentration(t, absorption, vmax, km, volume, dose):
    def rates(t, amounts):
        gut, body = amounts
        elimination = vmax * body / (km * volume + body)  # Michaelis and Menten, in the concentration
        return [-absorption * gut, absorption * gut - elimination]

    _, body = gd.odeint(rates, [0, 0], t, impulses=[(time, [dose, 0]) for time in DOSING_TIMES])
    return body / volume


def write_study(path):
    generator = np.random.default_rng(0)
    times = np.array([0.5, 1, 2, 4, 8, 11.5, 13, 14, 16, 20, 23.5, 25, 26, 28, 32, 36, 42])
    lines = ["Subject,Dose (mg),Time (h),Concentration (mg/L),SD"]
    for subject, dose, volume in [("A", 100, 38), ("B", 200, 45), ("C", 400, 41)]:
        exact = concentration(times, absorption=1.1, vmax=35, km=4, volume=volume, dose=dose)
        deviation = 0.05 * exact + 0.02
        for row in zip(times, generator.normal(exact, deviation), deviation, strict=True):
            lines.append("{},{},{},{:.3f},{:.3f}".format(subject, dose, *row))
    path.write_text("\n".join(lines))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "study.csv")
        write_study(path)
        data = gd.read_many(path, "time", "concentration", "SD", label="subject", constants=["dose"])

    start = {
        "absorption": gd.Param(0.7, min=0),
        "vmax": gd.Param(25, min=0),
        "km": gd.Param(2, min=0.01),
        "volume": gd.Local(30, min=1),
        "clearance": gd.Derived("vmax / km"),  # at low doses; it gets an error too
    }
    result = gd.fit(concentration, data, start)
    print(result)
    result.plot(sys.argv[1] if len(sys.argv) > 1 else "pharmacokinetics.png")
