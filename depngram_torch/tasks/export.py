"""A word N-gram model as an ARPA file."""

import logging
from dataclasses import asdict, dataclass

from depngram_torch.counts.arpa_writer import format_arpa
from depngram_torch.models.kneser_ney import KneserNeyModel
from depngram_torch.settings import spell
from depngram_torch.tasks.request import Request, results
from depngram_torch.text.preprocessing import Preprocessing


@dataclass(frozen=True)
class Options:
    pass


def run(options: Options, request: Request) -> int:
    model = request.model
    if not isinstance(model, KneserNeyModel):
        raise model.cannot("be written as an ARPA file", "kneser_ney")
    plain = asdict(Preprocessing())
    steps = [
        f"data.{k}={spell(v)}" for k, v in asdict(model.preprocessing).items() if v != plain[k]
    ]
    if steps:
        logging.getLogger(__name__).warning(
            f"An ARPA file does not record {' '.join(steps)}; prepare its input in the same way."
        )
    with results(request.output) as out:
        out.writelines(format_arpa(model.ngrams, model.vocabulary))
    return 0
