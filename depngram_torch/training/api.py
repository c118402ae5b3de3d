"""Training from Python, without Hydra."""

import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import torch

from depngram_torch.corpus.dataset import Dataset, build_dataset
from depngram_torch.corpus.treebank import Treebank
from depngram_torch.errors import UserError
from depngram_torch.protocol.model import Text, TrainedModel
from depngram_torch.runtime.placement import Placement
from depngram_torch.runtime.ranks import Ranks
from depngram_torch.settings import flatten
from depngram_torch.text.preprocessing import check_sentences
from depngram_torch.training.config import RunConfig
from depngram_torch.training.folder import RunFolder, input_paths
from depngram_torch.training.loop import Outcome, run


def train(
    sentences: Iterable[Text] | None,
    model: str = "depngram",
    dev: Iterable[Text] | None = None,
    test: Iterable[Text] | None = None,
    iterations: int | Sequence[int] | None = None,
    **settings: Any,
) -> TrainedModel[Any]:
    """Train a model and return it. The arguments are those of `fit`.

    >>> model = train(["the dog barks", "the cat sleeps"], "kneser_ney", order=2)
    >>> model.score("the dog barks") > model.score("barks dog the")
    True
    """
    return fit(sentences, model, dev, test, iterations, **settings).model


def fit(
    sentences: Iterable[Text] | None,
    model: str = "depngram",
    dev: Iterable[Text] | None = None,
    test: Iterable[Text] | None = None,
    iterations: int | Sequence[int] | None = None,
    *,
    treebank: Treebank | None = None,
    data: Mapping[str, Any] | None = None,
    folder: str | os.PathLike[str] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    check_memory: bool = True,
    length_limit: int | None = None,
    device: str | torch.device = "auto",
    dtype: str | torch.dtype = "float32",
    seed: int = 0,
    deterministic: bool = False,
    **model_settings: Any,
) -> Outcome:
    """Train a model, and return it as `.model` with the figures of `metrics.json` as `.metrics`.

    Args:
        sentences: The training text. Each sentence is a string or a list of words.
        model: The model's name. `model_settings` are its own keys, such as `order=3`.
        dev, test: Held-out sentences. By default they are taken from `sentences`.
        iterations: The most to run: one number, or one for each stage.
        treebank: Given trees, as `data.trees`: a CoNLL-U file's path or text, or a list of `Tree`s.
        data: The `data.*` keys but for the paths, such as `{"lowercase": True}`.
        folder: Where to save the run as it goes. Without it, nothing is written.
        resume, overwrite: Whether to go on with the run in `folder`, or to replace it.
        check_memory, length_limit, device, dtype, seed, deterministic: As on the command line.

    >>> outcome = fit(["the dog barks", "dogs bark"], test=["the dog barks"], iterations=2)
    >>> outcome.metrics["test_words"], outcome.metrics["chosen_iterations"]
    (3, {'order2': 2})
    """
    run_folder = None if folder is None else RunFolder(Path(folder).expanduser())
    keys = {
        "model": {**model_settings, "name": model},
        "data": data or {},
        "train": {"iterations": iterations, "check_memory": check_memory},
        "length_limit": length_limit,
        "device": str(device),
        "dtype": str(dtype).removeprefix("torch."),
        "seed": seed,
        "deterministic": deterministic,
    }
    original = run_folder.original_settings() if resume and run_folder else None
    config = RunConfig.from_keys(keys, original, given=flatten(keys))
    config.model.check_trees(treebank is not None)
    if config.model.default_text == "demo":
        check_sentences(sentences)
    elif isinstance(sentences, list | tuple) and not sentences:
        sentences = None
    for text in (split for split in (sentences, dev, test) if split is not None):
        check_sentences(text)
    if config.data.train or config.data.dev or config.data.test or config.data.trees:
        raise UserError("data= takes no paths here; pass the sentences themselves.")
    if resume and folder is None:
        raise UserError("resume=True needs the run's folder; add folder=...")

    def read_data(config: RunConfig, _ranks: Ranks) -> Dataset:
        fixed = config.model.fixed_preprocessing(config.data.preprocessing)
        texts, joins = (sentences, dev, test), config.model.trees_join_text
        return build_dataset(*texts, config.data, config.longest, treebank, fixed, joins)

    with ExitStack() as stack:
        if run_folder and Placement.from_environment().rank == 0:
            # A treebank's text has line breaks, and its path has none.
            is_path = isinstance(treebank, str | os.PathLike) and "\n" not in str(treebank)
            inputs = input_paths(flatten(keys) | {"data.trees": is_path and treebank})
            stack.enter_context(run_folder.locked(resume, overwrite, inputs))
        return run(config, read_data, run_folder, resume)
