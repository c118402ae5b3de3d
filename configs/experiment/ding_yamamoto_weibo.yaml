# @package _global_
# Ding & Yamamoto (2014), Tables 6 to 8: Chinese microblog text. Give your own segmented messages.
# Theirs average 15 words. Order 3 takes time in n^4, so cut long ones with data.max_length.
defaults:
  - override /model: depngram

data:
  train: ???
  min_count: 5  # rarer words become <unk>

model:
  order: 3
  direction: both

train:
  iterations: [3, 1]  # the most for orders 2 and 3
