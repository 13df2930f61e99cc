"""The words at the head of a panel of an interval.

A panel is a range of u, from LOW to HIGH, with t = ORIGIN + SPAN u^POWER. STATE has a bit for each end of a stretch
that it touches, and counts its halvings in units of AGE. PEAK is the largest |f| seen in it, by itself or by an
ancestor, and PEAK_AT where. NEXT is the address of the panel that follows it.
"""

LOW, HIGH, ORIGIN, SPAN, POWER, STATE, PEAK, PEAK_AT, NEXT = range(9)
AT_LOW_END, AT_HIGH_END, AGE = 1, 2, 4
