# @package _global_
# Ding & Yamamoto (2014), Table 3, Japanese. They used NTCIR-8; give your own segmented text.
defaults:
  - override /model: depngram

data:
  train: ???
  min_length: 5
  max_length: 20

model:
  order: 3
  direction: left

train:
  iterations: [4, 1]  # the most for orders 2 and 3: the numbers that they chose on dev
