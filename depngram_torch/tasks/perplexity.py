"""The perplexity of the input, or of the run's own test set, as JSON."""

import json
from collections.abc import Iterable
from dataclasses import dataclass

from depngram_torch.corpus.arrays import PackedSentences
from depngram_torch.corpus.chunks import chunks
from depngram_torch.io.atomic import damaged, finite
from depngram_torch.tasks.request import Request, results
from depngram_torch.tasks.streaming import LongLines
from depngram_torch.text.sentence import Sentence
from depngram_torch.training.folder import RunFolder
from depngram_torch.training.metrics import evaluate_text, tokens_checksum

LONG = 200  # words


@dataclass(frozen=True)
class Options:
    pass


def run(options: Options, request: Request) -> int:
    """Blank lines do not count. Lines past the length limit count only as `skipped`."""
    model, source = request.model, request.source
    sentences: Iterable[Sentence]
    if request.input is None:
        sentences = _verified_test_set(RunFolder.of_checkpoint(request.checkpoints[0]))
        source = "the test set"
    else:
        sentences = request.sentences()
    long_lines = LongLines(model, source)

    def try_the_longest(chunk: list[Sentence]) -> None:
        """Try the longest sentence first: `evaluate_text` cannot recover if memory runs out."""
        long = [sentence for sentence in chunk if len(sentence) > LONG and model.takes(sentence)]
        model.log_probs(sorted(long, key=len)[-1:])

    def noted(chunk: list[Sentence]) -> list[Sentence]:
        long_lines.scored(chunk, try_the_longest)
        return chunk

    report = evaluate_text(model, map(noted, chunks(sentences)), source)
    report["skipped"] = long_lines.close()
    with results(request.output) as out:
        print(json.dumps(finite(report)), file=out)
    return 1 if report["skipped"] or request.bad_records else 0


def _verified_test_set(folder: RunFolder) -> list[Sentence]:
    """Read the run's test set, and refuse it if its checksum shows lost or changed lines."""
    sentences = folder.read_test_set()
    try:
        found = {"run": PackedSentences.from_sentences(sentences).checksum()}
        found["metrics"] = tokens_checksum(sentences)
    except TypeError as error:
        raise damaged(folder.test_set, "a line is not a sentence") from error
    stored = {
        "run": folder.original_checksums().get("test"),
        "metrics": folder.read_metrics().get("test_checksum"),
    }
    if any(stored[place] not in (None, found[place]) for place in found):
        raise damaged(folder.test_set, "its checksum is wrong")
    return sentences
