"""Tables: a dear part of a graph that varies through one number is interpolated, and not computed for every point.

`sites` finds such parts, `tabulator` puts a table in the place of each, and `coverage` tells the tables how the points
lie. The rest is the compiled code that builds pieces as they are asked for.
"""
