"""ODEs, roots and loops: for each, the node, its derivative, its evaluation and its code."""
