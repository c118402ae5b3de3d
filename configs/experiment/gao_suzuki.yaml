# @package _global_
# Gao & Suzuki (2003), Table 2: run with -m. Give CoNLL-U with tags and with Reading= in MISC.
defaults:
  - override /model: headword

data:
  train: ???

hydra:
  sweeper:
    params:
      model: headword_wtm,headword_hbm,headword_dlm1,headword_pw_dlm1,headword_dlm2,headword
