"""Language models that learn dependency structure from raw text."""
