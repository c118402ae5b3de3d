"""What a trained model is used for: one module for each `task=` of `evaluate.py`.

A task's module has its keys as the dataclass `Options`, and `run(options, request)`, which returns
the exit status. The first line of its docstring describes it in `--help`.
"""

# Every other module is a task.
HELPERS = ("corrections", "output_check", "output_formats", "request", "streaming", "table_output")
