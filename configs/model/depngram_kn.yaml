# The dependency N-gram model with valence, Kneser-Ney smoothing and cross-validated EM.
name: depngram_kn
order: 2  # a word and its order - 1 ancestors
direction: both  # the side of its head where a dependent may stand: both, left or right
init: null  # uniform, chain, harmonic, trees, or dmv, which trains that model first; null is uniform at order 2, and chain above
init_weight: null  # the share of the start's link scores that stays in every E-step; null is 0.5 with dmv, else 0
longest_link: null  # in training, in words; 0 is no limit; null is 8 for much text with long sentences, else 0
folds: 4  # each is scored with the counts of the others
prune: 0.02  # above order 2, an N-gram is stored only if its posterior reaches this somewhere
min_pair_count: 0.03  # a (head, word) pair that the start expects less often has no entry; 0 keeps all
supervised: false  # true counts the trees of data.train at every order, with no EM
