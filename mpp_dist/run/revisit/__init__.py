"""Goes back to finished simulations: reading their work directories again, and running one again."""
