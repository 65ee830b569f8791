"""The public functions. Here names and files become objects, once."""
