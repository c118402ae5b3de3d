# A linear interpolation of finished models. It needs no data.train.
name: mixture
members: []    # run folders or ARPA files that score word by word, as in [runs/own,general.arpa]
weights: null  # one for each member; null tunes them on data.dev
