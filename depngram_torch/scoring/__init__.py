"""What is done with a model's scores: tables, documents, next words, and KenLM's methods."""
