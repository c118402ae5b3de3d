"""Dynamic programs over projective trees."""
