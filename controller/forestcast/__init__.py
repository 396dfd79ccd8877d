"""Delay-bounded multicast through chains of network functions."""
