"""From bytes to text: in a file of events, in a table of limits and in the configuration."""

import gzip
import json
import os
import tracemalloc
from pathlib import Path

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from kextd import KextdError, config, files
from kextd.files import text

COST = {"cost": "number"}
CITIES = {
    "cp1252": ["Zürich", "São João", "L’Isle", "Genève", "España", "Þórshöfn", "Köln"],
    "cp1250": ["Wrocław", "Łódź", "Gdańsk", "Białystok", "Częstochowa"],
    "cp1251": ["Москва", "Новосибирск", "Екатеринбург"],
    "cp1253": ["Αθήνα", "Θεσσαλονίκη", "Ηράκλειο"],
    "cp1254": ["Diyarbakır", "Eskişehir", "Muğla"],
    "cp1257": ["Rīga", "Jēkabpils", "Liepāja", "Cēsis"],
    "shift_jis": ["東京", "大阪府", "さいたま市"],
    "gbk": ["北京市", "上海", "广州"],
}


def table(cities):
    return "cost,city\n" + "".join(f"{10 + n % 7},{city}\n" for n, city in enumerate(cities))


@pytest.mark.parametrize("encoding", CITIES)
@pytest.mark.parametrize(("above", "between"), [(0, 0), (50_000, 0), (0, 2000)], ids=["short", "late", "sparse"])
def test_a_code_page_is_guessed_and_the_guess_is_told(events, encoding, above, between):
    cities, notices = ["Bern"] * above, []
    for city in CITIES[encoding]:
        cities += [city] + ["Bern"] * between
    found = events(table(cities).encode(encoding), COST, notice=notices.append)
    assert [event["city"] for event in found] == cities
    (notice,) = notices
    assert f"which gives '{CITIES[encoding][0]}'" in notice
    assert "--encoding" in notice


def test_json_is_decoded_as_a_table_is(events):
    notices, rows = [], [{"city": city} for city in CITIES["cp1251"]]
    assert events(json.dumps(rows, ensure_ascii=False).encode("cp1251"), {}, notice=notices.append) == rows
    assert "read as Windows-1251" in notices[0]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-le", "utf-32-be", "shift_jis", "gbk"])
@pytest.mark.parametrize("shift", range(3))
def test_the_sample_may_end_inside_a_character(events, encoding, shift):
    cities = ["x" * (shift + 1)] + ["".join(CITIES.get(encoding, ["東京", "😀"])) * 20] * 2000
    assert [event["city"] for event in events(table(cities).encode(encoding), COST)] == cities


@given(st.text(st.characters(codec="utf-8", exclude_characters="\0\r\ufeff")), st.integers(-4, 1))
@example("+AGEAYgBj- ~{<:Ky2;S{#,NpJ)l6HK!#~} \x1b$B$3$s\x1b(B", 0)
@example("ID3,BM,é", 0)
@example('<?xml version="1.0" encoding="koi8-r"?>é', 0)
@example("a,b\n" + "\0" * 99, 0)
@example("id,é\n" + "1\0" * 99 + "\n", 0)
@example("é", -1)
def test_utf8_is_never_misread(tmp_path_factory, content, edge):
    path, notices = tmp_path_factory.getbasetemp() / "utf8", []
    for whole in content, "x" * (text.PIECE_BYTES + edge) + content:
        path.write_bytes(whole.encode())
        with path.open("rb") as raw:
            assert files.read_text(raw, notices.append) == whole
    assert not notices


def test_a_stated_encoding_is_obeyed_with_no_notice(events):
    notices = []
    assert events(table(["Łódź"]).encode("cp852"), COST, encoding="cp852", notice=notices.append)[0]["city"] == "Łódź"
    assert events('[{"a": "é"}]'.encode("utf-8-sig"), {}, encoding="utf-8", notice=notices.append) == [{"a": "é"}]
    assert not notices


@pytest.mark.parametrize("stated", [None, "utf-8"])
def test_a_byte_that_does_not_fit_is_refused_with_its_line(events, stated):
    content = table(["Zürich"] * 50_000).encode() + "1,Genève\n".encode("cp1252")
    with pytest.raises(KextdError, match=r"line 50002 is not utf-8 \(byte 0xe8\).*--encoding"):
        events(content, COST, encoding=stated)


@pytest.mark.parametrize("pack", [bytes, gzip.compress], ids=["plain", "gzip"])
@pytest.mark.parametrize("encoding", ["utf-8", "cp1251"])
def test_ten_times_the_rows_take_no_more_memory(saved, pack, encoding):
    def peak(rows):
        path = saved(pack(table(["Bern" * 50] * rows + ["Новосибирск " * 20] * rows).encode(encoding)))
        tracemalloc.start()
        try:
            assert sum(1 for _ in files.read(path, COST, files.Dialect())) == 2 * rows
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(10)  # chardet loads its models
    assert peak(30_000) < 1.2 * peak(3000)


def test_with_a_stated_encoding_a_row_on_a_pipe_is_read_before_the_next_comes():
    reading, writing = os.pipe()
    with open(writing, "wb", buffering=0) as pipe, open(reading):
        pipe.write(table(["Zürich"]).encode())
        rows = files.read(Path(f"/dev/fd/{reading}"), COST, files.Dialect(encoding="utf-8"))
        assert json.loads(next(rows).value)["city"] == "Zürich"


def test_the_guess_for_a_table_of_limits_is_logged_once(saved, monkeypatch):
    logged = []
    monkeypatch.setattr(files.limits.log, "warning", lambda form, *values: logged.append(form % values))
    path = saved("".join(f"{city},5\n" for city in CITIES["cp1251"]).encode("cp1251"))
    assert files.read_limits(path) == dict.fromkeys(CITIES["cp1251"], 5)
    (warning,) = logged
    assert warning.startswith(f"limits_file {path}: The file is not UTF-8, and is read as Windows-1251")


def test_the_configuration_is_decoded_as_any_file_is(saved):
    where = "city in ('Москва', 'Новосибирск', 'Екатеринбург')"
    path = saved(f'[problem]\nwhere = "{where}"\nconstraints = [{{ type = "count", limit = 1 }}]'.encode("cp1251"))
    assert config.load(path).problem.where == where
