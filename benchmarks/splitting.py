"""How well `split_sentences` finds the sentences of treebanks.

    python benchmarks/splitting.py en=DATA/ewt-en/test.conllu.gz de=DATA/ud/de/test.conllu.gz

The `# text` lines are joined into paragraphs of up to eight. One that has no final mark ends its
paragraph, as a heading would.
"""

import argparse
from collections.abc import Iterator
from itertools import accumulate

from depngram_torch.io.files import read_lines
from depngram_torch.text.preprocessing import Preprocessing
from depngram_torch.text.prose import FINISHED, split_sentences

PARAGRAPH = 8  # sentences


def paragraphs(path: str) -> Iterator[list[str]]:
    paragraph: list[str] = []
    for line in read_lines(path):
        if line.startswith("# text ="):
            paragraph.append(line.partition("=")[2].strip())
            if len(paragraph) == PARAGRAPH or not FINISHED.search(paragraph[-1]):
                yield paragraph
                paragraph = []
    yield from filter(None, [paragraph])


def cuts(sentences: list[str]) -> set[int]:
    """How many characters, spaces aside, stand before each cut."""
    return set(accumulate(len("".join(sentence.split())) for sentence in sentences[:-1]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("treebanks", nargs="+", metavar="LANGUAGE=FILE")
    print("| treebank | cuts | wrong | missed |")
    print("|---|---|---|---|")
    for treebank in parser.parse_args().treebanks:
        language, _, path = treebank.partition("=")
        space = "" if language in ("zh", "ja") else " "
        gold = list(paragraphs(path))
        wrong = missed = 0
        for paragraph in gold:
            split = split_sentences([space.join(paragraph)], Preprocessing(language=language))
            found, right = cuts([sentence for _, sentence in split]), cuts(paragraph)
            wrong, missed = wrong + len(found - right), missed + len(right - found)
        print(f"| {path} | {sum(map(len, map(cuts, gold)))} | {wrong} | {missed} |")


if __name__ == "__main__":
    main()
