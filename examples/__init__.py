"""Short programs that use torchstar."""
