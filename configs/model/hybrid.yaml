# A dependency term mixed word by word with a Kneser-Ney model, and summed over trees.
name: hybrid
order: 5  # of the Kneser-Ney model
folds: 5  # each is scored with the counts of the others
window: 8  # a word's head is at most this far back, or is <s>; null allows any head
