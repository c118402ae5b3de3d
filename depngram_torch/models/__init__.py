"""The model protocol, the model store, and each model."""
