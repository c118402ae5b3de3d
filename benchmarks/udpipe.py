"""UDPipe 1 (Straka & Straková 2017), for `corrections.py` and `treebank.py` to compare with.

It needs `pip install ufal.udpipe`. It has its defaults, but for the tokenizer's number of epochs.
"""

from pathlib import Path
from typing import NoReturn, Self

from ufal import udpipe

from depngram_torch.corpus.vocabulary import Vocabulary
from depngram_torch.protocol.model import ModelSettings
from depngram_torch.protocol.trees import Decode, Parsing
from depngram_torch.text.preprocessing import Preprocessing
from depngram_torch.text.sentence import Sentence, Tree


def train_udpipe(sentences: udpipe.Sentences, tokenizer: str, path: Path) -> None:
    trainer, error = udpipe.Trainer, udpipe.ProcessingError()
    options = tokenizer, trainer.DEFAULT, trainer.DEFAULT  # the last two: tagger and parser
    model = trainer.train("morphodita_parsito", sentences, udpipe.Sentences(), *options, error)
    if error.occurred():
        raise RuntimeError(error.message)
    path.write_bytes(model)


def annotate_with_udpipe(trees: Path, text: Path, path: Path) -> str:
    """Train on every column of `trees`, and give the CoNLL-U of a text with a sentence a line."""
    reader, sentences = udpipe.InputFormat.newConlluInputFormat(), udpipe.Sentences()
    reader.setText(trees.read_text("utf-8"))
    while reader.nextSentence(sentence := udpipe.Sentence()):
        sentences.push_back(sentence)
    train_udpipe(sentences, "epochs=20", path)
    model, default = udpipe.Model.load(str(path)), udpipe.Pipeline.DEFAULT
    pipeline = udpipe.Pipeline(model, "tokenizer=presegmented", default, default, "conllu")
    return pipeline.process(text.read_text("utf-8"))


class UdPipe(Parsing[ModelSettings]):
    """Just enough of a model for `attachment` to score it as it scores ours."""

    kind = "udpipe"
    keeps_punctuation = True

    def __init__(self, path: Path) -> None:
        super().__init__(ModelSettings(), Vocabulary([]), Preprocessing())
        self.model = udpipe.Model.load(str(path))

    @classmethod
    def train(cls, trees: list[Sentence], path: Path) -> Self:
        """Train a tagger and a parser, and save them at `path`."""
        sentences = udpipe.Sentences()
        for tree in trees:
            assert tree.tags and tree.heads and tree.labels
            sentence = udpipe.Sentence()
            for word, tag in zip(tree.words, tree.tags, strict=True):
                sentence.addWord(word).upostag = tag
            for word_id, (head, label) in enumerate(zip(tree.heads, tree.labels, strict=True), 1):
                sentence.setHead(word_id, head, label)
            sentences.push_back(sentence)
        train_udpipe(sentences, udpipe.Trainer.NONE, path)
        return cls(path)

    def _parse(self, sentences: list[Sentence], decode: Decode) -> list[Tree]:
        return [self._tree(sentence.words) for sentence in sentences]

    def _tree(self, words: list[str]) -> Tree:
        sentence = udpipe.Sentence()
        for word in words:
            sentence.addWord(word)
        self.model.tag(sentence, self.model.DEFAULT)
        self.model.parse(sentence, self.model.DEFAULT)
        parsed = [sentence.words[word_id] for word_id in range(1, len(words) + 1)]
        tree = Tree(words, [word.head for word in parsed], 0.0, 0.0)
        tree.tags, tree.labels = [word.upostag for word in parsed], [word.deprel for word in parsed]
        return tree

    def _only_parses(self, *_: object) -> NoReturn:
        raise TypeError("UDPipe only parses.")

    _log_probs = tensors = restore = _only_parses  # type: ignore[assignment]
