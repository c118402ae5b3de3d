"""What the models that sum over trees on the chart have in common."""
