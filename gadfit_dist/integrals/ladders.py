"""Where both drivers cut a range, so that the nodes of some panel lie on every feature.

A feature is cut at its place, and at a ladder of distances on either side. The first rung holds a whole Gaussian.
Each further one is so near that a panel's first node still sees what the panel before it ended on, so that long
wings, as those of a Lorentzian, are followed too.
"""

FIRST_RUNG = 8.0  # in widths; a Gaussian has fallen to 1e-14 there
RUNG_RATIO = 64.0  # the first node of the 15-point rule lies a quarter of the last rung beyond it
RUNGS = 8  # the last is at 3.5e13 widths

LOST_FLANK = 0.03  # a panel that sees less than this part of what stands at its edge may be hiding a flank
BLIND_PANELS = 64  # how far an opaque integrand that has only been zero is searched, evenly
WORTH_SPLITTING = 1e-3  # of the worst error: lesser ones wait, since they may never come to matter
FINEST_FOR_SLOPES = 1e-7  # of its position: no derivative alone has a narrower panel split
