"""The hunt loop: when hunts begin and end under each schedule, and how their children are bred."""
