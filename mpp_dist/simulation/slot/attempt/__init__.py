"""Runs, watches and judges one attempt at a trial, and judges a kept work directory again."""
