# Kim, Pate & Johnson's generative parser. data.train must be a treebank with tags.
name: arc_standard
labelled: true          # whether arcs carry dependency labels
trees: 40               # in the random forest that predicts words
beam: 10                # hypotheses kept after each word; wider is slower, and finds more of P(S)
item_cost: 0.3          # nats that the beam charges for each stack item; null is the paper's ln 4L
transition_sigma: 0.45  # the Gaussian prior of the transition classifier; the paper has 1
tag_sigma: 0.3          # and that of the tag classifier; the paper has 1
