# Ding & Yamamoto's dependency N-gram model, as published.
name: depngram
order: 2  # a word and its order - 1 ancestors
direction: both  # the side of its head where a dependent may stand: both, left or right
init: paper  # where EM starts: paper, uniform, chain, harmonic, trees, or dmv, which trains that model first
