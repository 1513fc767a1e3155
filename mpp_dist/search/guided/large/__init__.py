"""The search of large problems, which climbs along the models' gradients inside trust regions."""
