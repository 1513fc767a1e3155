"""The service's routes, pages and authentication."""
