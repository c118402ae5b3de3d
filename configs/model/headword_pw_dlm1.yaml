# Gao & Suzuki's PW-DLM_1: the trigram, the dependency bigram and the parse score.
defaults:
  - headword
  - _self_

bigram_weight: 0
