"""Trees and links drawn as text and as HTML."""
