"""A private Mininet copy of a network, with delayed links and real network functions."""
