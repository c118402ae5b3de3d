"""A word N-gram model as an ARPA file."""

import logging
from dataclasses import asdict, dataclass

from depngram_torch.counts.arpa.writer import format_arpa
from depngram_torch.errors import UserError
from depngram_torch.protocol.abilities import require
from depngram_torch.protocol.ngrams import Exporting
from depngram_torch.settings import spell
from depngram_torch.tasks.request import Request, results
from depngram_torch.text.preprocessing import Preprocessing
from depngram_torch.training.earlier_runs import count_held_out

logger = logging.getLogger(__name__)

KENLM_MAX_ORDER = 6  # as it is usually compiled


@dataclass(frozen=True)
class Options:
    pass


def run(options: Options, request: Request) -> int:
    model = require(request.model, Exporting)
    if "<UNK>" in model.vocabulary:
        raise UserError(
            "The model has <UNK> as an ordinary word, but in an ARPA file that is the unknown "
            "word, so the scores would change. Spell it <unk> in the text, and train again."
        )
    plain = asdict(Preprocessing())
    steps = [
        f"data.{key}={spell(value)}"
        for key, value in asdict(model.preprocessing).items()
        if value != plain[key] and key not in ("pieces", "learned")
    ]
    if steps:
        logger.warning(
            f"An ARPA file does not record {' '.join(steps)}; prepare its input in the same way."
        )
    if model.preprocessing.tokenizer in ("treebank", "moses"):
        logger.warning(
            f'data.tokenizer={model.preprocessing.tokenizer} splits words such as "don\'t", which '
            "a speech decoder looks up whole; for one, train with data.tokenizer=punctuation."
        )
    if held_out := count_held_out(request.checkpoints):
        whose = "the members' texts" if model.kind == "mixture" else "the text"
        logger.warning(
            f"{held_out:,} sentences of {whose} were held out for dev and test, and are not in "
            "this model. To count all of it, as lmplz does, train with data.holdout=0."
        )
    ngrams = model.backoff_model()
    if ngrams.order > KENLM_MAX_ORDER:
        logger.warning(
            f"KenLM loads a model of order {ngrams.order} only if it was compiled with a "
            f"KENLM_MAX_ORDER that high; its default is {KENLM_MAX_ORDER}."
        )
    with results(request.output) as out:
        out.writelines(format_arpa(ngrams, model.vocabulary))
    return 0
