# Trees from raw words: the dependency model with valence, on word classes induced from the text.
name: dmv
classes: [32, 40, 48, 64, 80]  # one member for each number of classes; the output shows the first one's
em_words: 100000  # EM runs on a sample of about this many words; the classes come from all the text
em_length: 30  # and on sentences of at most this many, punctuation aside
verb_position: null  # in its clause: first, middle or last; null judges it from the text
noun_position: null  # among its adjectives, possessors and clauses: the same values
# The biases, each a penalty in nats on a link; 0 turns one off.
distance: 0.22  # for each word that the link passes over
punctuation: 4.0  # if it passes over punctuation
function_head: 5.0  # if its head is a function word
function_side: 1.0  # if it attaches a function word on the side that the word leans away from
modifier_head: 1.8  # if its head is a modifier
verb_head: 0.5  # if its head is not a verb; up to 6 times this in a language without function words
verb_root: 4.0  # if the root word is not a verb
head_final: 2.0  # if a content word follows a head that comes last; half of it, if it precedes one that comes first
compound_head: 1.5  # where nouns come last: if its head is a noun before another, or a postposition skips a word
name_head: 1.5  # if its head is a capitalised word that follows another
rarer_head: 0.3  # times the log ratio of their counts, if a noun heads a commoner one beside it
