# A dependency term mixed word by word with a Kneser-Ney model, and summed over trees.
name: hybrid
order: 5  # of the Kneser-Ney model
classes: [64, 256, 1024]  # a class N-gram model for each of these numbers of word classes; [] for none
prune: []  # as lmplz --prune: [0,1,2] drops 2-grams seen once, longer ones seen twice
folds: 5  # each is scored with the counts of the others
window: 8  # a word's head is at most this far back, or is <s>; null allows any head
# A (head, word) pair that the start expects less often than this has no entry; 0 keeps all.
min_pair_count: null  # null is 0.2, or less in proportion for a text under 4 million words
head: true  # false leaves out the dependency term, and only weighs the N-gram's orders anew
init: uniform  # or trees: EM starts from the links of the trees in data.train
