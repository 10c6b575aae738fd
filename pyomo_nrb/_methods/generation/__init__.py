"""Solve a relaxation, and cut its solution off with the responses that refute it."""
