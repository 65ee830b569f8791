"""The channels of a source through a surface, and their estimates from pilots."""
