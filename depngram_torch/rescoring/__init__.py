"""N-best lists, their error rates, and the weights that rescore them."""
