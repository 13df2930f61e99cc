"""The words of a panel.

The range is cut at its *edges* into *stretches*, and those into panels. A panel is a range of u, from LOW to HIGH,
with t = ORIGIN + SPAN |u|^POWER, and u has the sign that makes t grow with it. An ordinary panel has t = u, and one
in an infinite tail has power -1. An end that keeps needing splits gets a higher power, which weakens or removes a
singularity there: 4 at zero, -4 at infinity, and 2 elsewhere, where doubles are too sparse for more.
"""

LOW, HIGH, ORIGIN, SPAN, POWER = range(5)
STRETCH = 5  # the number of the edge at which its stretch begins
PLACE_WORDS = 6  # those above say where a panel is
STATE = 6  # the bits below
PEAK, PEAK_AT = 7, 8  # the largest |f| seen in it, by itself or by an ancestor, and at which u
NEXT = 9  # the address of the panel that follows it
FIRST, FIRST_GAP = 10, 11  # |f| at its first node, and the distance in t from that node to its end
LAST, LAST_GAP = 12, 13
HEAD_WORDS = 14
SHARED_WORDS = (POWER, STRETCH, STATE)  # the same for all integrals abreast

# After the head come these for each integrand: the integral, its error, and a bound on the integral of |f|.
VALUE, ERROR, SIZE = range(3)
SUM_WORDS = 3

AT_LOW_END, AT_HIGH_END = 1, 2  # it touches a place where the integrand may be singular
AT_BREAK = 4  # it ends at a break point, where the integrand may jump
AGE = 8  # the bits from here on count its halvings

STEEPEST_POWER = 4.0
MOST_PIECES = 4  # into which a panel is split at once
