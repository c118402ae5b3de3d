defaults:
  - _self_
  - data: default
  - model: depngram
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

train:
  iterations: null    # the most: one number, or one for each stage; null is the model's own
  check_memory: true  # refuse a run whose estimate does not fit
  rank_timeout: 120   # minutes that torchrun's ranks wait for each other
length_limit: null    # the longest sentence that the model takes; null is the model's own
device: auto          # auto, cpu, cuda or cuda:1
dtype: float32        # or float64
seed: 0
deterministic: false  # true makes a GPU repeat its results to the bit, more slowly
resume: null          # a run folder to go on with
overwrite: false      # whether a new run may replace the one in its folder

hydra:
  # Microseconds keep apart the runs that a script starts together.
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  sweep:
    dir: multirun/${now:%Y-%m-%d}/${now:%H-%M-%S-%f}
  # Hydra would write .hydra/ over a finished run's; cli/train.py writes it after its checks.
  output_subdir: null
  callbacks:
    table:
      _target_: depngram_torch.cli.report.Table
  help:
    template: |
      Train a language model. Each argument is key=value.

      == Examples ==
      ${hydra.help.app_name}
          the demo, on State of the Union addresses
      ${hydra.help.app_name} data.train=corpus.txt.gz model=hybrid hydra.run.dir=runs/hybrid
          tokenised text, one sentence a line, into a folder that you name
      ${hydra.help.app_name} data.train=raw.txt data.tokenizer=moses data.lowercase=true
          text that is not yet tokenised
      ${hydra.help.app_name} -m model.order=2,3 train.iterations=1,5
          a sweep, which leaves one table of results
      ${hydra.help.app_name} resume=runs/hybrid
          go on after an interruption
      ${hydra.help.app_name} model=hybrid --help
          the keys of another model

      == Choices ==
      $APP_CONFIG_GROUPS
      == Keys, with their defaults (--cfg job shows a command's own values) ==
      ${depngram_keys:train}
      data:
      ${depngram_keys:data/default}
      model:
      ${depngram_keys:model/${hydra.runtime.choices.model}}
