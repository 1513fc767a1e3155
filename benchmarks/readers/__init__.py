"""How often the table reader is right, how it differs from the first release, and how fast it is."""
