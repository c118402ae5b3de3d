"""UDPipe 1 (Straka & Straková 2017), with its defaults, for `parser.py` to compare with.

It needs `pip install ufal.udpipe`. It is given the columns that `model=parser` learns from.
"""

from pathlib import Path

from ufal import udpipe

from depngram_torch.text.sentence import Sentence, Tree


def train(trees: list[Sentence], path: Path) -> None:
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
    trainer, error = udpipe.Trainer, udpipe.ProcessingError()
    options = trainer.NONE, trainer.DEFAULT, trainer.DEFAULT  # tokenizer, tagger, parser
    model = trainer.train("morphodita_parsito", sentences, udpipe.Sentences(), *options, error)
    if error.occurred():
        raise RuntimeError(error.message)
    path.write_bytes(model)


def parse(path: Path, sentences: list[list[str]]) -> list[Tree]:
    """Tag and parse bare words with the model at `path`."""
    model, trees = udpipe.Model.load(str(path)), []
    for words in sentences:
        sentence = udpipe.Sentence()
        for word in words:
            sentence.addWord(word)
        model.tag(sentence, model.DEFAULT)
        model.parse(sentence, model.DEFAULT)
        parsed = [sentence.words[word_id] for word_id in range(1, len(words) + 1)]
        tree = Tree(words, [word.head for word in parsed], 0.0, 0.0)
        tree.tags, tree.labels = [word.upostag for word in parsed], [word.deprel for word in parsed]
        trees.append(tree)
    return trees
