import gzip
import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from depngram_torch.errors import UserError
from depngram_torch.rescoring.nbest import (
    Hypothesis,
    NBest,
    read_kaldi,
    read_lists,
)

LISTS = [
    NBest("é-1", [Hypothesis("can't", -1.5, "ca n't"), Hypothesis("", -2.0)], "can't"),
    NBest(7, [Hypothesis("a\u2028b \ud800", 0.0)]),
]
KALDI = {
    "text": "u-1-1 a  b\nv-1\n\nu-1-2\ta c\n",
    "ac_cost": "u-1-2 20\nu-1-1 10\nv-1 0\n",
    "lm_cost": "u-1-1 1\nu-1-2 2.5e0 \nv-1 3\n",
    "ref": "v\nu-1 a c\nmissed x\n",
}


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    return tmp_path_factory.mktemp("lists")


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.encode(),
        lambda text: text.replace("\n", "\r\n\r\n").encode("utf-16"),
        lambda text: gzip.compress(text.encode("utf-8-sig")),
    ],
)
def test_written_lists_are_read_back_however_they_were_saved(tmp_path, saved):
    (tmp_path / "lists").write_bytes(saved("\n".join(nbest.to_json() for nbest in LISTS)))
    assert read_lists(str(tmp_path / "lists")) == LISTS


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("utt-1 a b", "not valid JSON"),
        ("[" * 100_000, "not valid JSON"),
        ("[]", '"hyps"'),
        ('{"hyps": ["a"]}', 'hypothesis 1 has no string under "text"'),
        ('{"hyps": [{"text": "a"}]}', '"score"'),
        ('{"hyps": [{"text": "a", "score": NaN}]}', '"score"'),
        ('{"hyps": [{"text": "a", "score": 1, "tokens": 3}]}', '"tokens"'),
        ('{"hyps": [], "ref": 3}', '"ref"'),
    ],
    ids=range(8),
)
def test_a_bad_list_names_its_line(tmp_path, line, cause):
    (tmp_path / "lists").write_text(f"{LISTS[0].to_json()}\n\n{line}\n", encoding="utf-8")
    with pytest.raises(UserError, match=f"line 3: .*{cause}"):
        read_lists(str(tmp_path / "lists"))


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text, encoding="utf-8")
    return folder


def test_kaldi_costs_are_negated_scaled_and_matched_by_key(tmp_path):
    assert read_kaldi(write(tmp_path, KALDI), acoustic_scale=0.1) == [
        NBest("u-1", [Hypothesis("a b", -2.0), Hypothesis("a c", -4.5)], "a c"),
        NBest("v", [Hypothesis("", -3.0)], ""),
        NBest("missed", [Hypothesis("", 0.0)], "x"),
    ]


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        ({"text": "u-1 a"}, "it needs"),
        ({"text": "", "score": ""}, "is empty"),
        ({"text": "u a", "score": "u 1"}, "has no rank"),
        ({"text": "u-1 a\nu-1 b", "score": "u-1 1"}, "line 2: .* on line 1 too"),
        ({"text": "u-1 a\nu-2 b", "score": "u-1 1"}, "score has no line for 'u-2'"),
        ({"text": "u-1 a", "score": "u-1 1\nu-2 1"}, "text has no line for 'u-2'"),
        ({"text": "u-1 a", "score": "u-1 1,5"}, "line 1: '1,5' is not a finite number"),
        ({"text": "u-1 a", "score": "u-1 1", "ref": "v a"}, "ref has no line for 'u'"),
    ],
)
def test_bad_kaldi_files_are_named(tmp_path, files, cause):
    with pytest.raises(UserError, match=cause):
        read_kaldi(write(tmp_path, files))


@pytest.mark.parametrize("indent", [None, 0, 2])
def test_a_json_array_reads_like_json_lines(tmp_path, indent):
    records = [json.loads(nbest.to_json()) for nbest in LISTS]
    write(
        tmp_path,
        {
            "array": json.dumps(records, indent=indent),
            "a list a line": "[" + ",\n".join(map(json.dumps, records)) + "\n]",
            "one after another": "\n".join(json.dumps(r, indent=indent) for r in records),
        },
    )
    for path in tmp_path.iterdir():
        assert read_lists(str(path)) == LISTS
    write(tmp_path, {"bare": json.dumps([record["hyps"] for record in records], indent=indent)})
    expected = [NBest(place, nbest.hypotheses) for place, nbest in enumerate(LISTS, 1)]
    assert read_lists(str(tmp_path / "bare")) == expected


def test_a_fault_in_a_json_array_is_placed(tmp_path):
    write(tmp_path, {"comma": '[\n{"hyps": []}\n{"hyps": []}]', "key": '[{"hyps": []},\n{}]'})
    with pytest.raises(UserError, match="line 3: not valid JSON at column 1"):
        read_lists(str(tmp_path / "comma"))
    with pytest.raises(UserError, match='list 2: there is no list under "hyps"'):
        read_lists(str(tmp_path / "key"))


@pytest.mark.parametrize("jobs", [("", ""), ("logdir/output.1/", "logdir/output.2/")])
def test_espnet_folders_are_read_in_the_order_of_rank(tmp_path, jobs, caplog):
    files = {
        f"{jobs[0]}1best_recog/text": "u-1 a\nv\n",
        f"{jobs[0]}1best_recog/score": "v -7\nu-1 tensor(-1.)\n",
        f"{jobs[0]}10best_recog/text": "u-1 c\n",
        f"{jobs[0]}10best_recog/score": "u-1 tensor([-3e0], grad_fn=<AddBackward0>)\n",
        f"{jobs[1]}2best_recog/text": "u-1 b\n",
        f"{jobs[1]}2best_recog/score": "u-1 tensor(-2.5, device='cuda:0')\n",
        "ref": "u-1 b\nv d\nw e\n",
    }
    assert read_lists(str(write(tmp_path, files))) == [
        NBest("u-1", [Hypothesis("a", -1), Hypothesis("b", -2.5), Hypothesis("c", -3)], "b"),
        NBest("v", [Hypothesis("", -7)], "d"),
        NBest("w", [Hypothesis("", 0)], "e"),
    ]
    assert "first 'w', have no hypothesis" in caplog.text


SCALARS = st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=3)
HYPOTHESES = st.fixed_dictionaries({}, optional=dict.fromkeys(["text", "score", "tokens"], SCALARS))
RECORDS = st.fixed_dictionaries(
    {"hyps": st.lists(HYPOTHESES | SCALARS, max_size=2) | SCALARS},
    optional={"id": SCALARS, "ref": SCALARS},
)
TABLES = st.lists(st.sampled_from(["u-1", "u-2", "u", " ", "\t", "\n", "-3", "nan", "é"]))


def read_or_refuse(read):
    try:
        lists = read()
    except UserError as error:
        assert len(str(error).splitlines()) <= 2
    else:
        assert lists and all(nbest.hypotheses and nbest.to_json().encode() for nbest in lists)


@given(st.binary() | RECORDS.map(lambda record: json.dumps(record).encode()))
def test_any_file_gives_lists_or_a_clear_error(scratch, content):
    (scratch / "any").write_bytes(content)
    read_or_refuse(lambda: read_lists(str(scratch / "any")))


@given(st.sampled_from(list(KALDI)), st.binary() | TABLES.map(lambda t: "".join(t).encode()))
def test_any_kaldi_file_gives_lists_or_a_clear_error(scratch, name, content):
    (write(scratch, KALDI) / name).write_bytes(content)
    read_or_refuse(lambda: read_kaldi(scratch))
