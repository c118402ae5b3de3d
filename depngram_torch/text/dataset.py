"""The sentences that a run trains, tunes and tests on."""

from dataclasses import dataclass, field

from depngram_torch.text.preprocessing import Preprocessing
from depngram_torch.text.sentence import Sentence
from depngram_torch.text.vocabulary import Vocabulary


@dataclass
class Dataset:
    """No sentence here is blank or too long. `dev` and `test` may be empty."""

    train: list[Sentence]
    dev: list[Sentence]
    test: list[Sentence]
    vocabulary: Vocabulary
    preprocessing: Preprocessing = field(default_factory=Preprocessing)
    skipped: dict[str, int] = field(default_factory=dict)  # sentences left out, by reason
