# Lee & Choi's probabilistic dependency grammar. It reports entropy, not perplexity.
name: pdg
order: 2  # the only order
direction: both  # the side of its head where a dependent may stand: both, left or right
tolerance: 1.0e-4  # EM stops when the entropy moves by less, in bits a word
tag_separator: null  # with "/", a token such as NOUN/VERB lists its possible tags, which are summed over
