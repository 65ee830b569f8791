"""Every way to choose a surface. A method takes a `Problem` and gives a `Design`."""
