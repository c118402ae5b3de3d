"""What `hybrid` and `hybrid_neural` share: N-gram terms, and trees that grow in reading order."""
