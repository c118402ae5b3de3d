"""benchmarks/corpora.py, on small files in the layouts of the public downloads."""

import gzip
import json

import pytest

from benchmarks import corpora
from depngram_torch.corpus.reader import read_sentences
from depngram_torch.text.preprocessing import Preprocessing


@pytest.fixture
def prepare(tmp_path):
    """From a corpus's name and its download's files, to the lines of each file that is made."""

    def prepared(name, files):
        for path, text in files.items():
            (tmp_path / "source" / path).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / "source" / path).write_text(text, "utf-8")
        corpora.main([name, str(tmp_path / "source"), "--data", str(tmp_path / "data")])
        folder = tmp_path / "data" / name
        made = {p.relative_to(folder).as_posix(): p.read_bytes() for p in folder.rglob("*.*")}
        return {
            path: (gzip.decompress(raw) if path.endswith(".gz") else raw).decode().splitlines()
            for path, raw in made.items()
        }

    return prepared


def conllu(*words, xpos=None):
    tags = xpos or ["NN"] * len(words)
    rows = enumerate(zip(words, tags, strict=True), 1)
    return "".join(f"{n}\t{w}\t_\tX\t{t}\t_\t{n - 1}\tdep\t_\t_\n" for n, (w, t) in rows) + "\n"


def test_europarl_keeps_short_english_lines_and_holds_out_one_in_200_each(prepare):
    texts = [
        f"Item {n} <Alignment><D>and</D></Alignment> Tom's 5.5% co-pay." for n in range(1, 401)
    ]
    texts[5:5] = ["Too short.", "long " * 16]
    pairs = "".join(
        f"<Pair><en>{text}</en><fr>un deux trois et quatre</fr></Pair>" for text in texts
    )
    made = prepare("europarl-en", {"xml-files/ep-00-01-17.xml": f"<Document>{pairs}</Document>"})
    numbers = {name: [int(line.split()[1]) for line in lines] for name, lines in made.items()}
    assert made["train.txt.gz"][0] == "item 1 and tom 's 5.5 % co-pay ."
    assert (numbers["dev.txt"], numbers["test.txt"]) == ([100, 300], [200, 400])
    assert len(numbers["train.txt.gz"]) == 396
    assert numbers["train-small.txt.gz"][:2] == [9, 18]


def test_blimp_keeps_the_first_pairs_of_each_paradigm(prepare):
    pairs = {uid: [json.dumps({"UID": uid, "pairID": n}) for n in range(101)] for uid in "ab"}
    made = prepare("blimp", {f"data/{uid}.jsonl": "\n".join(pairs[uid]) for uid in pairs})
    assert made == {"pairs.jsonl.gz": pairs["a"][:100] + pairs["b"][:100]}


def test_natural_stories_are_put_in_reading_order(prepare):
    table = "word\tzone\titem\tmeanItemRT\nend,\t10\t1\t300\nThe\t9\t1\t350\n"
    made = prepare("natural-stories", {"naturalstories_RTS/processed_wordinfo.tsv": table})
    assert made == {"words.csv": ["item,zone,word,mean_rt", "1,9,The,350", '1,10,"end,",300']}


def test_a_treebank_of_one_file_is_dealt_into_three(prepare):
    made = prepare("ud/quc", {"quc_iu-ud-test.conllu": "".join(map(conllu, "abcd"))})
    words = {name[:-10]: [s.split()[1] for s in lines if s] for name, lines in made.items()}
    assert words == {"dev": ["a"], "train": ["b", "d"], "test": ["c"]}


def test_tatoeba_has_each_sentence_once(prepare, monkeypatch):
    monkeypatch.setattr(corpora, "TATOEBA_HELD_OUT", 2)
    text = "".join(f"Count {n}.\t¿Ves {n % 7} gatos?\tCC-BY 2.0\n" for n in range(20))
    made = prepare("tatoeba-es", {"spa.txt": text})
    assert [len(made[name]) for name in ("train.txt.gz", "dev.txt", "test.txt")] == [3, 2, 2]
    lines = sorted(line for part in made.values() for line in part)
    assert lines == [f"¿ ves {n} gatos ?" for n in range(7)]


def test_tanaka_joins_its_training_files(prepare):
    files = {"train.ja.000": "猫 だ\n", "train.ja.001": "犬 だ\n", "train.ja.vocab": "だ\n"}
    made = prepare("tanaka-ja", files | {"dev.ja": "鳥\n", "test.ja": "魚\n"})
    assert made == {"train.txt.gz": ["猫 だ", "犬 だ"], "dev.txt": ["鳥"], "test.txt": ["魚"]}


def test_weibo_joins_characters_into_words(prepare):
    text = "今0\tO\n天1\tO\n10\tO\n01\tO\n度0\tO\n\n好0\tO\n"
    made = prepare("weibo-zh", {f"data/weiboNER_2nd_conll.{s}": text for s in corpora.SPLITS})
    assert made["test.txt"] == ["今天 10 度", "好"]


def test_kaist_keeps_last_tags_without_symbols(prepare):
    text = "# sent_id = 1\n" + conllu("가", "나", ".", xpos=["ncn+jxt", "pvg+ep+ef", "sf"])
    made = prepare("kaist-ko", {f"ko_kaist-ud-{s}.conllu": text for s in corpora.SPLITS})
    assert made["dev.txt"] == ["jxt ef"]


def test_a_treebank_is_copied(prepare):
    made = prepare("ud/de", {f"de_gsd-ud-{s}.conllu": conllu(s) for s in corpora.SPLITS})
    assert made == {f"{s}.conllu.gz": conllu(s).splitlines() for s in ("dev", "test")}


def test_gum_has_the_same_sentences_in_both_schemes(prepare):
    files = {}
    for document, numbers in (("GUM_a", range(100)), ("GUM_b", range(100, 260))):
        files[f"dep/ud/{document}.conllu"] = "".join(f"# s\n{conllu(n)}" for n in numbers)
        stanford = (conllu("other" if n == 201 else n) for n in numbers)
        files[f"dep/stanford/{document}.conll10"] = "".join(stanford)
    made = prepare("gum-en", files)
    expected = {"dev": [200, *range(202, 225)], "test": [*range(225, 250)]}
    for split, numbers in (expected | {"train": [*range(200), *range(250, 260)]}).items():
        for scheme in ("ud", "stanford"):
            lines = made[f"{scheme}/{split}.conllu.gz"]
            assert [int(line.split()[1]) for line in lines if "\t" in line] == numbers


def test_wikipedia_gives_tags_and_readings(prepare, tmp_path):
    knp = (
        "# S-ID:wiki00100001-00\n* 1D\n+ -1D <NE>\n猫 ねこ 猫 名詞 6 普通名詞 1 * 0 * 0 NIL\n"
        "+ + + 特殊 1 記号 5 * 0 * 0\nだ だ だ 判定詞 4 * 0 判定詞 25 基本形 2\nEOS\n"
    )
    files = {f"id/{split}.id": "wiki00100001\n" for split in corpora.SPLITS}
    prepare("wikipedia-ja", files | {"knp/wiki0010/wiki00100001.knp": knp * 2})
    path = tmp_path / "data/wikipedia-ja/dev.conllu.gz"
    _, sentence = read_sentences(str(path), Preprocessing(tag_column="xpos"))
    assert list(sentence.readings) == ["ねこ", "+", "だ"]
    assert list(sentence.tags) == ["名詞-普通名詞", "特殊-記号", "判定詞"]


def test_novels_are_split_into_sentences_and_four_are_held_out(prepare):
    held_out = [name for names in corpora.HELD_OUT_NOVELS.values() for name in names]
    files = {f"corpus/{name}_1900.txt": f"By {name}." for name in held_out}
    text = '"Mr. O’Hara isn\'t\nhere," said the tea-lady... Why?'
    made = prepare("novels-en", files | {"corpus/Other_Book_1850.txt": text})
    assert made["train.txt.gz"] == ["mr o'hara isn't here , said the tea lady .", "why ?"]
    assert made["dev.txt"] == ["by doyle hound .", "by gaskell ruth ."]
    assert made["raw-book.txt.gz"] == ["By Doyle_Hound."]


def test_the_penn_treebank_has_no_unknown_word(prepare):
    made = prepare("ptb", {f"ptb.{s}.txt": f" {s} <unk> \n" for s in ("train", "valid", "test")})
    assert made["dev.txt"] == ["valid UNK"]


def test_librispeech_lists_join_the_ranks_of_all_jobs(prepare):
    files = {}
    for split in ("dev", "test"):
        files[f"ground_truth/{split}_clean/text"] = f"1-1-0 CLEAN {split}\n"
        files[f"ground_truth/{split}_other/text"] = "u1 ONE\nu2 TWO\n"
        for job in (1, 2):
            for rank in range(1, 11):
                folder = f"decode/{split}_other/logdir/output.{job}/{rank}best_recog"
                files[f"{folder}/text"] = f"u{job} GUESS {rank}\n"
                files[f"{folder}/score"] = f"u{job} tensor(-{rank}.{job})\n"
    made = prepare("librispeech-nbest", files)
    hypotheses = [{"text": f"GUESS {rank}", "score": -rank - 0.2} for rank in range(1, 11)]
    assert json.loads(made["test.jsonl.gz"][1]) == {"id": "u2", "ref": "TWO", "hyps": hypotheses}
    assert made["text.txt.gz"] == ["CLEAN dev", "CLEAN test"]


def test_a_wrong_folder_and_a_full_one_are_refused(prepare):
    with pytest.raises(SystemExit, match=r"has no train\.ja"):
        prepare("tanaka-ja", {"dev.ja": "鳥\n"})
    prepare("tanaka-ja", {"train.ja.000": "猫\n", "test.ja": "魚\n"})
    with pytest.raises(SystemExit, match="is not empty"):
        prepare("tanaka-ja", {})
