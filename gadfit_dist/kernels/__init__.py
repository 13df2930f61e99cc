"""From graphs to machine code: vector mathematics, quadrature, and the accumulation of normal equations."""
