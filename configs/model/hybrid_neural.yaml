# The hybrid, with its dependency term drawn from an LSTM. train.iterations counts epochs.
name: hybrid_neural
order: 5  # of the Kneser-Ney model
prune: []  # as lmplz --prune: [0,1,2] drops 2-grams seen once, longer ones seen twice
folds: 10  # each is scored with the N-gram counts of the others
window: 6  # a word's head is at most this far back, or is <s>; null allows any head
lstm: true  # false is a feed-forward network, which sees only the head and the context
head: true  # false takes the head out of every factor, and with it the trees
size: null  # of the embeddings and the LSTM; null goes by the training set: 96 to 320
context: 2  # previous words whose embeddings the network sees directly
dropout: null  # null goes by the training set: 0.4 to 0.1
ngram_dropout: 0.5  # the share of training sentences that the network must predict alone
learning_rate: 0.008  # at its peak; it falls to 0 by the last epoch
weight_decay: 0.1
batch_words: null  # null goes by the training set: 500 to 4000
