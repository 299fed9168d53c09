import csv
import io
import json

import pytest

from aimd_flows.analysis.rounding import with_error
from aimd_flows.studies.ladder.pages.notes import analysis_note
from aimd_flows.views.formats import as_csv, as_json
from aimd_flows.views.html import with_code


@pytest.mark.parametrize(
    ("mean", "error", "text"),
    [
        (1.56789, 0.0123, "1.568 ± 0.012"),
        (1503.4, 27.0, "1503 ± 27"),
        (2.4, 0.0, "2.4"),
        (0.0, None, "0 ± ?"),
        (0.083297, None, "0.0833 ± ?"),
        (-177.2154, None, "-177.22 ± ?"),
        (None, None, "-"),
    ],
)
def test_a_mean_is_as_precise_as_its_error(mean, error, text):
    assert with_error(mean, error) == text


def test_csv_keeps_text_from_running_and_numbers_as_numbers():
    row = {"a": '=1+1,"x"', "b": -1.5, "c": None, "d": ["C", "P"], "e": "-x"}
    _, cells = csv.reader(io.StringIO(as_csv(list(row), [row])))
    assert cells == ['\'=1+1,"x"', "-1.5", "", "C P", "'-x"]


def test_json_has_no_nan():
    assert json.loads(as_json([{"a": float("nan"), "b": [float("inf")]}])) == [
        {"a": None, "b": [None]}
    ]


def test_a_note_names_quantities_in_words_and_leaves_keys_and_markup_as_text():
    note = "Only a guide: lone_atoms, global_q6, coordination_Ge, level_spacing and 2 more."
    words = "Only a guide: lone atoms, global Q₆, coordination of Ge, level spacing and 2 more."
    assert analysis_note(note) == words
    assert analysis_note("See up_01_q6 or q6.csv.") == "See up_01_q6 or q6.csv."
    assert with_code("<b> `a <i>`") == "&lt;b&gt; <code>a &lt;i&gt;</code>"
