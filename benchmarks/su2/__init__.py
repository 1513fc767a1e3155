"""Our search beside NSGA-II on the ready SU2 study, with real simulations."""
