# The keys that all tasks share. Each task's own are its `Options`, in depngram_torch/tasks/.
defaults:
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

task: perplexity
checkpoint: null    # a run folder or an ARPA file; a list in [ ] for surprisal and rescore
input: null         # a file, or - for standard input
output: null        # a file for the results; its ending may name the format, as .csv and .xlsx do
field: null         # the column or key with the text, in a table or JSON Lines
input_format: null  # text, csv, tsv, jsonl or kaldi; null goes by the content
spreadsheet: false  # true: no cell can be taken for a formula, as in a .csv or .xlsx output
encoding: null      # of the input; null is UTF-8, or what a byte-order mark says
tokenizer: null     # in place of the model's own, for input that is written otherwise
lowercase: null     # likewise
language: null      # likewise
split_sentences: null  # true: the input is prose in paragraphs; null is as the model was trained
length_limit: null  # the longest sentence to take; null is the model's own
beam: null          # of an arc_standard model; null is the model's own
device: auto        # auto, cpu, cuda or cuda:1
seed: 0

hydra:
  run:
    dir: .
  output_subdir: null
  help:
    template: |
      Use a trained model. Each argument is key=value; results go to standard output.

      == Examples ==
      ${hydra.help.app_name} checkpoint=RUN
          the perplexity of the run's test set
      ${hydra.help.app_name} checkpoint=lm.arpa.gz task=score input=-
          ln P(S) for each line of standard input
      ${hydra.help.app_name} checkpoint=RUN task=surprisal input=stimuli.csv field=sentence per=word
          the bits of each typed word, beside the table's other columns
      ${hydra.help.app_name} checkpoint=RUN task=parse input=text.txt format=html > trees.html
          a page of trees
      ${hydra.help.app_name} checkpoint=RUN task=inspect head=economy
          a word's likeliest dependents
      ${hydra.help.app_name} checkpoint=RUN task=rescore input=test.jsonl tune=dev.jsonl
          rescore N-best lists, with weights tuned on other lists

      == Keys of every task ==
      ${depngram_keys:evaluate}

      == Tasks, and their own keys ==
      ${depngram_tasks:}
