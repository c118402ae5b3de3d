# The hybrid, with its dependency term drawn from embeddings. train.iterations counts epochs.
name: hybrid_neural
order: 5  # of the Kneser-Ney model
folds: 10  # each is scored with the N-gram counts of the others
head: true  # false takes the head out of every factor, and with it the trees
size: 192  # of the embeddings
context: 2  # previous words that the network sees
dropout: 0.3
learning_rate: 0.004  # at its peak; it falls to 0 by the last epoch
weight_decay: 0.1
batch_words: 2000
