# Where null stands for a default, the demo corpus has its own: treebank, lower case, 5-20 tokens.
train: null             # a file, or a list in [ ]: text, CoNLL or records; null is the demo corpus
dev: null               # null: held out of train
test: null              # null: held out of train
trees: null             # CoNLL-U, or a list of files; any tag, head or label may be _. They join the text
holdout: null           # the share for each; null is 1/200 (more of a small corpus), 0 is none
tune_on_repeats: false  # true keeps a dev set that is mostly training text
field: null             # the column or key with the text, in a table or JSON Lines
input_format: null      # text, csv, tsv, jsonl or kaldi; null goes by the content
encoding: null          # null: UTF-8, or what a byte-order mark says
tokenizer: null         # whitespace (null), moses, treebank, punctuation, char, sentencepiece, or learned from trees
pieces: null            # the .model file for sentencepiece; it is stored with the model
spaces: false           # true: char has a token for the space before each word
language: en            # a code or a name; for moses, lowercase and split_sentences
split_sentences: false  # true: the text is prose in paragraphs, not one sentence a line
column: form            # CoNLL tokens: form, lemma, upos or xpos
tag_column: upos        # CoNLL tags: upos or xpos
lowercase: null         # null: false
drop_punctuation: false
numbers: false          # true reads every number as one token
vocabulary: null        # a file of words; all others become <unk>
min_count: 1            # rarer words become <unk>
max_vocabulary: null    # keep only this many words, the commonest
min_length: null        # leave out shorter sentences
max_length: null        # leave out longer ones
