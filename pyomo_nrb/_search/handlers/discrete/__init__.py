"""Followers that finitely many responses describe: integer ones, and any in a max-min problem over integers."""
