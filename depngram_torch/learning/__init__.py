"""Parts that several models learn with: word vectors, k-means, Adam and a linear classifier."""
