"""Sessions keep their promise, under a running stream, while the audience, the network and the controller change."""
