# An LSTM language model that sums over trees, and learns them from a teacher: parser if data.trees
# is given, or else dmv. train.iterations counts epochs.
name: syntactic
teacher: null  # a run that parses, in place of those two
head: true  # false is the same network without trees
size: null  # of the embeddings and the LSTM; null goes by the training set: 96 to 320
dropout: null  # null goes by the training set: 0.4 to 0.1
learning_rate: 0.008  # at its peak; it falls to 0 by the last epoch
weight_decay: 0.1
batch_words: null  # null goes by the training set: 500 to 4000
