"""Several controllers on one etcd: the shared store, and the election of the one that acts."""
