# @package _global_
# Kim, Pate & Johnson (2014), Table 3: run with -m, and list one treebank for each scheme, as in
# data.train=ud/train.conllu,stanford/train.conllu. Dev and test files are found beside each.
defaults:
  - override /model: arc_standard

data:
  train: ???
  dev: ${depngram_split:${data.train},dev}
  test: ${depngram_split:${data.train},test}
  tag_column: xpos
  drop_punctuation: true
  lowercase: true
  numbers: true
  max_vocabulary: 10000
  min_count: 2         # a small treebank never reaches the cap, and <unk> must be trained
  tokenizer: treebank  # for plain text that the model reads later

hydra:
  sweeper:
    params:
      model.labelled: false,true
