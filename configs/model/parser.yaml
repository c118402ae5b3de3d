# A tagger and a labelled parser, from raw text and the trees in data.trees. It has dmv's keys too.
defaults:
  - dmv
  - _self_

name: parser
em_words: 30000  # the sample for dmv's EM
networks: 1  # whose scores are averaged; more are a little more accurate, and slower
size: null  # of each direction of their LSTMs; null: 64 to 128, by the number of trees
folds: 4  # of the cross-validation, which also calibrates the confidence; 0 only calibrates, more roughly
keep_placeholders: false  # true learns the tag X and the label dep, which otherwise count as _
projective: null  # true: links never cross; false: they may; null: they may if 3% of the given links do
encoder: null  # a pretrained one, such as FacebookAI/xlm-roberta-base, or its folder; needs the extra `encoder`
second_subject: 0.0  # self-training's penalty on a head's second subject or object; syntactic's teacher has 20
