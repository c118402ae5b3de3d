# Gao & Suzuki's dependency language model, PW-DLM_2. A weight that is null is tuned on dev.
name: headword
headword_weight: null  # λ1: at a headword, the share of the two bigrams beside the trigram
bigram_weight: null    # λ2: of that share, the headword bigram's; the rest is the dependency bigram's
parse_weight: null     # PW: the weight of ln P(links)
window: 3              # at first, all headwords within a run of this many are linked
cutoff: 2              # rarer N-grams leave the word trigram and the headword bigram
link_smoothing: 1.0    # sightings at which a link estimate weighs as much as its back-off
function_words: null   # a file that lists them; null goes by tags, or by frequency without tags
function_tags: [       # * and ? are wild cards
  ADP, AUX, CCONJ, DET, PART, PRON, PUNCT, SCONJ, SYM,
  CC, DT, EX, IN, MD, PDT, POS, "PRP*", RP, TO, "W?*", HYPH, NFP, "-?RB-", ",", ".", ":", "``", "''",
  "助詞*", "助動詞*", "判定詞*", "接頭辞*", "接頭詞*", "接尾辞*", "特殊*", "記号*", "補助記号*",
]
