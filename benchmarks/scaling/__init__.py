"""How busy the slots are, and how far one coordinator scales. `make scaling` rewrites docs/scaling.md."""
