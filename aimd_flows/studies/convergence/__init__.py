"""`convergence`: the cutoff and the mesh of k-points that a structure needs."""
