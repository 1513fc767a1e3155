"""Measures how many simulations it saves to declare algebraic limits as formulas."""
