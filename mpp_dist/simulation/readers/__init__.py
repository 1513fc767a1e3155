"""Reading one number from a solver's file, in bounded memory. What is doubtful fails; nothing is guessed."""
