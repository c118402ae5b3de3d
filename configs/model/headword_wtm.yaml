# Gao & Suzuki's WTM: the Katz word trigram alone.
defaults:
  - headword
  - _self_

headword_weight: 0
bigram_weight: 0
parse_weight: 0
