# Gao & Suzuki's DLM_1: the trigram and the dependency bigram.
defaults:
  - headword
  - _self_

bigram_weight: 0
parse_weight: 0
