# @package _global_
# Ding & Yamamoto (2014), Table 3, Spanish. They used Europarl; give your own tokenised text.
defaults:
  - override /model: depngram

data:
  train: ???
  lowercase: true
  min_length: 5
  max_length: 15

model:
  order: 3
  direction: both

train:
  iterations: [7, 1]  # the most for orders 2 and 3: the numbers that they chose on dev
