# @package _global_
# Lee & Choi (1997), Table 1. Give one sentence a line, as the last tag of each word-phrase.
defaults:
  - override /model: pdg

data:
  train: ???

model:
  direction: left  # Korean is head-final
