"""A run on a standing cluster under seeded kills, freezes and a full disk."""
