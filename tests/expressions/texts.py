"""Texts with given trees, and one with expressions planted among random words."""

import random

from depngram_torch.expressions.parsed import ParsedText
from depngram_torch.text.preprocessing import Preprocessing
from depngram_torch.text.sentence import Sentence, Tree


def parsed(sentences):
    """Of (words, heads) pairs."""
    read = [Sentence(w, w, line, heads=heads) for line, (w, heads) in enumerate(sentences, 1)]

    def parse(chunk):
        return [Tree(sentence.words, sentence.heads, 0, 0) for sentence in chunk]

    return ParsedText.read([read], parse, Preprocessing())


def planted(patterns, others=400):
    """Lines of random words, among which each pattern stands as often as `patterns` says.

    A `*` in a pattern is a random word too.
    """
    generator = random.Random(0)
    lines = [f"* * {pattern} * *" for pattern, count in patterns.items() for _ in range(count)]
    lines += ["* * * * * *"] * others
    return [
        " ".join(f"w{generator.randrange(2000)}" if word == "*" else word for word in line.split())
        for line in lines
    ]
