"""From graphs to machine code: vector mathematics, the loop over points, and accumulating the normal equations."""
