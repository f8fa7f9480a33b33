"""What a plant, an attack and a detector must provide, and what they are given."""
