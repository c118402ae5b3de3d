# The word N-gram baseline, equal to KenLM's.
name: kneser_ney
order: 5               # words in an N-gram
smoothing: kneser_ney  # or none: relative frequencies, whose perplexity skips the zeros
prune: []              # as lmplz --prune: [0,1,2] drops 2-grams seen once, longer ones seen twice
