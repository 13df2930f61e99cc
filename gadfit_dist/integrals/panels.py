"""The words at the head of a panel of an interval.

A panel is a range of u, from LOW to HIGH, with t = ORIGIN + SPAN |u|^POWER, and u has the sign that makes t grow
with it. STATE has a bit for each end of a stretch that it touches, one if it ends at a break point, and counts its
halvings in units of AGE. PEAK is the largest |f| seen in it, by itself or by an ancestor, and PEAK_AT where. NEXT is
the address of the panel that follows it. FIRST and LAST are |f| at its outer nodes; the word after each is
the gap in t from that node to the edge.
"""

LOW, HIGH, ORIGIN, SPAN, POWER, STATE, PEAK, PEAK_AT, NEXT = range(9)
FIRST, LAST = 9, 11
AT_LOW_END, AT_HIGH_END, AT_BREAK, AGE = 1, 2, 4, 8
