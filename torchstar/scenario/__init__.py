"""What a user writes: the schema, the geometry and the presets."""
