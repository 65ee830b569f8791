"""Starting surfaces, and the networks that make them."""
