"""The compiled quadrature. It is compiled once for each rule, and serves any integrand."""
