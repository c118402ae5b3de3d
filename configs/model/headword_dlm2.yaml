# Gao & Suzuki's DLM_2: the trigram and both bigrams.
defaults:
  - headword
  - _self_

parse_weight: 0
