# Gao & Suzuki's HBM: the trigram and the headword bigram.
defaults:
  - headword
  - _self_

bigram_weight: 1
parse_weight: 0
