"""Reading a run: its front, its warnings, exports and picks."""
