"""The network as typed data, and its file readers."""
