"""Prepare a corpus of the docs from its public download, which you fetch and unpack yourself.

python benchmarks/corpora.py tanaka-ja downloads/small_parallel_enja

This writes data/tanaka-ja. docs/results/corpora.md says what to download for each name.
"""

import argparse
import csv
import gzip
import io
import json
import random
import re
import sys
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

SPLITS = ("train", "dev", "test")
Files = dict[str, list[str]]  # the lines of each file to write

TOKEN = re.compile(r"\d+(?:[.,]\d+)+|\w+(?:-\w+)*|'\w+|\S")
SHORTEST, LONGEST = 5, 15  # tokens, as in Ding & Yamamoto
TATOEBA_HELD_OUT = 2000

NOVEL_TOKEN = re.compile(r"[^\W\d_]+(?:'[^\W\d_]+)*|\d+|[.,;:!?]")
TITLE = re.compile(r"\b(mr|mrs|dr|st)\.")
HELD_OUT_NOVELS = {
    "dev": ("Doyle_Hound", "Gaskell_Ruth"),
    "test": ("Forster_Room", "Stevenson_Treasure"),
}
NOVELS_HELD_OUT = 3000

BLIMP_PAIRS = 100  # of each paradigm
KNP_PHRASE = re.compile(r"[*+] -?\d+[DPAI]")
ACOUSTIC_MODEL = "facebook/wav2vec2-base-960h"
CTC_DEV = 60


def files_in(source: Path, pattern: str) -> list[Path]:
    if not (found := sorted(source.glob(pattern))):
        sys.exit(f"{source} has no {pattern}; docs/results/corpora.md says what to download.")
    return found


def lines_of(source: Path, pattern: str) -> list[str]:
    """Of all the files that match. Only a line feed ends a line."""
    texts = (path.read_text("utf-8-sig") for path in files_in(source, pattern))
    return [line for text in texts for line in text.removesuffix("\n").split("\n")]


def blocks(lines: Iterable[str]) -> Iterator[list[str]]:
    """The runs of lines between blank ones."""
    block: list[str] = []
    for line in [*lines, ""]:
        if line.strip():
            block.append(line)
        elif block:
            yield block
            block = []


def as_text(train: list[str], dev: list[str], test: list[str]) -> Files:
    return {"train.txt.gz": train, "dev.txt": dev, "test.txt": test}


def short_sentences(texts: Iterable[str]) -> list[str]:
    """Lower-cased and tokenised."""
    tokenised = (TOKEN.findall(text.lower()) for text in texts)
    return [" ".join(tokens) for tokens in tokenised if SHORTEST <= len(tokens) <= LONGEST]


def europarl(source: Path) -> Files:
    documents = map(ElementTree.parse, files_in(source, "xml-files/*.xml"))
    lines = short_sentences("".join(en.itertext()) for xml in documents for en in xml.iter("en"))
    train = [line for number, line in enumerate(lines, 1) if number % 100]
    return as_text(train, lines[99::200], lines[199::200]) | {"train-small.txt.gz": train[8::9]}


def tatoeba(source: Path, name: str) -> Files:
    """Each line is English, a tab, the other language and, after another tab, the credit."""
    texts = (line.split("\t")[1] for line in lines_of(source, name))
    lines, size = sorted(set(short_sentences(texts))), TATOEBA_HELD_OUT
    random.Random(0).shuffle(lines)
    return as_text(lines[2 * size :], lines[:size], lines[size : 2 * size])


def tanaka(source: Path) -> Files:
    return as_text(*(lines_of(source, name) for name in ("train.ja.00?", "dev.ja", "test.ja")))


def blimp(source: Path) -> Files:
    files: Files = defaultdict(list)
    for path in files_in(source, "data/*.jsonl"):
        lines = lines_of(source, f"data/{path.name}")
        files["pairs.jsonl.gz"] += lines[:BLIMP_PAIRS]
        if re.search("distractor_agreement|subject_verb_agreement", path.stem):
            files["agreement-dev.jsonl.gz"] += lines[BLIMP_PAIRS : 5 * BLIMP_PAIRS]
    return files


def natural_stories(source: Path) -> Files:
    lines = lines_of(source, "naturalstories_RTS/processed_wordinfo.tsv")
    rows = csv.DictReader(lines, delimiter="\t", quoting=csv.QUOTE_NONE)
    words = sorted((int(r["item"]), int(r["zone"]), r["word"], r["meanItemRT"]) for r in rows)
    text = io.StringIO()
    csv.writer(text).writerows([("item", "zone", "word", "mean_rt"), *words])
    return {"words.csv": text.getvalue().splitlines()}


def weibo(source: Path) -> Files:
    """Each line has a character and its place in its word, then a label."""

    def message(block: list[str]) -> str:
        characters = (re.fullmatch(r"(.+?)(\d+)", line.split("\t")[0]) for line in block)
        return "".join(" " * (c[2] == "0") + c[1] for c in characters if c).strip()

    texts = {split: lines_of(source, f"data/weiboNER_2nd_conll.{split}") for split in SPLITS}
    return {f"{split}.txt": list(map(message, blocks(lines))) for split, lines in texts.items()}


def kaist(source: Path) -> Files:
    """XPOS has a word-phrase's tags, joined by +. Those of symbols start with s."""

    def last_tags(block: list[str]) -> str:
        tags = (line.split("\t")[4].rpartition("+")[2] for line in block if line[0] != "#")
        return " ".join(tag for tag in tags if not tag.startswith("s"))

    treebanks = (blocks(lines_of(source, f"*-ud-{split}.conllu")) for split in SPLITS)
    return as_text(*(list(map(last_tags, treebank)) for treebank in treebanks))


def treebank(source: Path, splits: tuple[str, ...] = SPLITS) -> Files:
    return {f"{split}.conllu.gz": lines_of(source, f"*-ud-{split}.conllu") for split in splits}


def divided_treebank(source: Path, published: str, turns: tuple[str, ...]) -> Files:
    """The sentences of the `published` file go in turn to the splits that the treebank lacks."""
    files = defaultdict(list, {} if "test" in turns else treebank(source, ("test",)))
    for number, block in enumerate(blocks(lines_of(source, f"*-ud-{published}.conllu"))):
        files[f"{turns[number % len(turns)]}.conllu.gz"] += [*block, ""]
    return files


def gum(source: Path) -> Files:
    """The sentences that have the same words in both schemes, dealt out in runs of 25."""

    def words(block: list[str]) -> list[str]:
        return [line.split("\t")[1] for line in block if line.split("\t")[0].isdigit()]

    files: Files = defaultdict(list)
    number = 0
    for path in files_in(source, "dep/ud/*.conllu"):
        names = f"dep/ud/{path.name}", f"dep/stanford/{path.stem}.conll10"
        for ud, stanford in zip(*(blocks(lines_of(source, name)) for name in names), strict=True):
            split = {8: "dev", 9: "test"}.get(number // 25 % 10, "train")
            number += 1
            if words(ud) == words(stanford):
                files[f"ud/{split}.conllu.gz"] += [*ud, ""]
                files[f"stanford/{split}.conllu.gz"] += [*stanford, ""]
    return files


def wikipedia(source: Path) -> Files:
    """From the KNP format, in which a morpheme's line is: word, reading, lemma, tag, id, subtag."""
    files: Files = {}
    for split in SPLITS:
        lines = files[f"{split}.conllu.gz"] = []
        for document in sorted(filter(None, lines_of(source, f"id/{split}.id"))):
            number = 0
            for line in lines_of(source, f"knp/{document[:8]}/{document}.knp"):
                if line == "EOS":
                    lines.append("")
                    number = 0
                elif line and not line.startswith("# S-ID") and not KNP_PHRASE.match(line):
                    word, reading, lemma, tag, _, subtag = line.split(" ")[:6]
                    xpos = tag if subtag == "*" else f"{tag}-{subtag}"
                    number += 1
                    columns = number, word, lemma, "_", xpos, *"____", f"Reading={reading}"
                    lines.append("\t".join(map(str, columns)))
    return files


def novels(source: Path) -> Files:
    def read(path: Path) -> str:
        return path.read_text("utf-8-sig", errors="replace")

    def sentences(paths: Iterable[Path]) -> list[str]:
        texts = (TITLE.sub(r"\1", read(path).lower().replace("’", "'")) for path in paths)
        tokenised = (" ".join(NOVEL_TOKEN.findall(text)) for text in texts)
        lines = (line for text in tokenised for line in re.split(r"(?<=[.!?]) ", text))
        return [line for line in lines if " " in line]

    def sample(lines: list[str]) -> list[str]:
        chosen = random.Random(0).sample(range(len(lines)), min(len(lines), NOVELS_HELD_OUT))
        return [lines[number] for number in sorted(chosen)]

    dev, test = (
        [files_in(source, f"corpus/{name}*.txt")[0] for name in names]
        for names in HELD_OUT_NOVELS.values()
    )
    train = sentences(path for path in files_in(source, "corpus/*.txt") if path not in dev + test)
    more = {"train-small.txt.gz": train[::10], "raw-book.txt.gz": read(dev[0]).splitlines()}
    return as_text(train, sample(sentences(dev)), sample(sentences(test))) | more


def penn(source: Path) -> Files:
    """`<unk>` is respelt, so that it is an ordinary word."""
    texts = (lines_of(source, f"ptb.{name}.txt") for name in ("train", "valid", "test"))
    respelt = ([line.strip().replace("<unk>", "UNK") for line in text] for text in texts)
    return {f"{split}.txt": lines for split, lines in zip(SPLITS, respelt, strict=True)}


def librispeech_nbest(source: Path) -> Files:
    """From ESPnet's files, whose lines are an utterance's id and its words or its score."""

    def by_id(pattern: str) -> dict[str, str]:
        pairs = (line.partition(" ") for line in lines_of(source, pattern))
        return {name: rest.strip() for name, _, rest in pairs}

    files: Files = {"text.txt.gz": []}
    for split in ("dev", "test"):
        files["text.txt.gz"] += by_id(f"ground_truth/{split}_clean/text").values()
        hypotheses = defaultdict(list)
        for rank in range(1, 11):
            folder = f"decode/{split}_other/logdir/output.*/{rank}best_recog"
            scores = by_id(f"{folder}/score")
            for name, text in by_id(f"{folder}/text").items():
                score = float(scores[name].removeprefix("tensor(").rstrip(")").split(",")[0])
                hypotheses[name].append({"text": text, "score": score})
        files[f"{split}.jsonl.gz"] = [
            json.dumps({"id": name, "ref": reference, "hyps": hypotheses[name]})
            for name, reference in by_id(f"ground_truth/{split}_other/text").items()
        ]
    return files


def librispeech_ctc(source: Path, folder: Path, acoustic_model: str) -> Files:
    """Also writes the acoustic model's log-probabilities, [frames, labels] for each clip."""
    import numpy as np
    import soundfile
    import torch
    from transformers import Wav2Vec2ForCTC, Wav2Vec2Processor

    clips = {
        Path(c["path"]).stem: c["text"] for c in csv.DictReader(lines_of(source, "manifest.csv"))
    }
    processor = Wav2Vec2Processor.from_pretrained(acoustic_model)
    model = Wav2Vec2ForCTC.from_pretrained(acoustic_model).eval()

    @torch.no_grad()
    def log_probs(name: str) -> np.ndarray:
        samples, rate = soundfile.read(source / f"{name}.wav", dtype="float32")
        inputs = processor(samples, sampling_rate=rate, return_tensors="pt").input_values
        return model(inputs).logits[0].log_softmax(1).half().numpy()

    tokens = processor.tokenizer.convert_ids_to_tokens(range(model.config.vocab_size))
    labels = [{"<pad>": "", "|": " "}.get(token, token.lower()) for token in tokens]
    files = {"labels.json": [json.dumps(labels)]}
    folder.mkdir(parents=True, exist_ok=True)
    for split, names in (("dev", list(clips)[:CTC_DEV]), ("test", list(clips)[CTC_DEV:])):
        arrays: dict[str, Any] = {name: log_probs(name) for name in names}
        np.savez_compressed(folder / f"{split}.npz", **arrays)
        files[f"{split}.ref"] = [f"{name} {clips[name]}" for name in names]
    return files


CORPORA: dict[str, Callable[[Path], Files]] = {
    "europarl-en": europarl,
    "tatoeba-de": partial(tatoeba, name="deu.txt"),
    "tatoeba-es": partial(tatoeba, name="spa.txt"),
    "tanaka-ja": tanaka,
    "weibo-zh": weibo,
    "kaist-ko": kaist,
    "novels-en": novels,
    "blimp": blimp,
    "natural-stories": natural_stories,
    "ud/la": partial(divided_treebank, published="train", turns=("dev", *["train"] * 3)),
    "ud/quc": partial(divided_treebank, published="test", turns=("dev", "train", "test", "train")),
    "ptb": penn,
    "gum-en": gum,
    "wikipedia-ja": wikipedia,
    "librispeech-nbest": librispeech_nbest,
    **dict.fromkeys(["ewt-en", "ud/fr", "ud/id", "ud/ko", "ud/vi"], treebank),
    **dict.fromkeys(
        ["ud/de", "ud/es", "ud/ru", "ud/zh", "ud/fa"], partial(treebank, splits=("dev", "test"))
    ),
}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("name", choices=[*CORPORA, "librispeech-ctc"])
    parser.add_argument("source", type=Path, help="the folder that you downloaded")
    parser.add_argument("--data", type=Path, default=Path("data"), help="where corpora go")
    parser.add_argument("--acoustic-model", default=ACOUSTIC_MODEL, help="for librispeech-ctc")
    options = parser.parse_args(arguments)
    folder = options.data / options.name
    if folder.exists() and any(folder.iterdir()):
        sys.exit(f"{folder} is not empty; remove it, or choose another place with --data.")
    if options.name in CORPORA:
        files = CORPORA[options.name](options.source)
    else:
        files = librispeech_ctc(options.source, folder, options.acoustic_model)
    if empty := [name for name, lines in files.items() if not lines]:
        sys.exit(f"{options.source} has too little text for {empty[0]}; download all of it.")
    for name, lines in files.items():
        path, text = folder / name, "".join(f"{line}\n" for line in lines).encode()
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(gzip.compress(text, mtime=0) if path.suffix == ".gz" else text)
        print(f"{path}: {len(lines):,} lines")


if __name__ == "__main__":
    main()
