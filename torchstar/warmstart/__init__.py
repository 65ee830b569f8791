"""Starting surfaces, the network that makes them, and its training."""
