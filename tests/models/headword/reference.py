"""The parser one sentence at a time, by plain graph search, and a little Japanese."""

from itertools import combinations

from depngram_torch.text.sentence import Sentence

JAPANESE = [
    "私/わたし/名詞 は/は/助詞 橋/はし/名詞 を/を/助詞 渡る/わたる/動詞",
    "川/かわ/名詞 の/の/助詞 橋/はし/名詞 を/を/助詞 渡る/わたる/動詞",
    "川/かわ/名詞 に/に/助詞 は/は/助詞 橋/はし/名詞 が/が/助詞 ある/ある/動詞",
    "飯/めし/名詞 に/に/助詞 は/は/助詞 箸/はし/名詞 が/が/助詞 ある/ある/動詞",
    "飯/めし/名詞 の/の/助詞 箸/はし/名詞",
    "革/かわ/名詞 の/の/助詞 端/はし/名詞",
    "歯/は/名詞 と/と/助詞 詩/し/名詞 と/と/助詞 蚊/か/名詞 と/と/助詞 輪/わ/名詞",
    "端/はじ/名詞 に/に/助詞 ある/ある/動詞 パン/パン/名詞",
]


def japanese():
    rows = (zip(*(word.split("/") for word in line.split()), strict=True) for line in JAPANESE)
    return [Sentence(list(w), list(w), tags=list(t), readings=list(r)) for w, r, t in rows]


def conllu(sentences):
    return "".join(
        "".join(
            f"{number}\t{word}\t_\t_\t{tag}\t_\t_\t_\t_\tReading={reading}\n"
            for number, (word, tag, reading) in enumerate(
                zip(s.words, s.tags, s.readings, strict=True), 1
            )
        )
        + "\n"
        for s in sentences
    )


def cross(one, other):
    (a, b), (c, d) = sorted([one, other])
    return a < c < b < d


def path(links, start, end):
    """The links from `start` to `end` in a forest, or None."""
    if start == end:
        return []
    for link in links:
        if start in link and (rest := path(links - {link}, sum(link) - start, end)) is not None:
            return [link, *rest]
    return None


def parse(size, strength):
    """The final links, and the links that each word had just after it was read."""
    links, on_arrival = set(), set()
    for right in range(size):
        for left in reversed(range(right)):
            rivals = {link for link in links if cross(link, (left, right))}
            if cycle := path(links - rivals, left, right):
                rivals.add(min(reversed(cycle), key=strength.get))
            if all(strength[left, right] > strength[rival] for rival in rivals):
                links = links - rivals | {(left, right)}
        on_arrival |= {link for link in links if link[1] == right}
    stranded = [w for w in range(1, size) if all(path(links, v, w) is None for v in range(w))]
    return links | {(word - 1, word) for word in stranded}, on_arrival


def is_planar_tree(size, links):
    joined = all(path(links, 0, word) is not None for word in range(size))
    planar = not any(cross(*pair) for pair in combinations(links, 2))
    return joined and planar and len(links) == size - 1
