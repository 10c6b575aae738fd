"""Reformulations of followers that are not plain linear programs."""
