"""The compiled quadrature. It is compiled once for each rule and width, and serves any integrand.

At a width of 1 it computes one integral, and the lanes of its vectors are that integral's nodes. At a greater width it
computes so many integrals *abreast*, one in each lane. They share the layout of their panels, each over its own edges,
so that choosing the panels is done once for all of them. A panel is split if any of them needs it.
"""
