import pytest

from aimd_flows.errors import InputError
from aimd_flows.spec.ranges import parse_range
from aimd_flows.spec.units import PRESSURE


@pytest.mark.parametrize(
    "text", ["1-3", "1.5 - 3 GPa", "1:2:3", ":", ">", ">1 >2", ">1:2", "1<", "high"]
)
def test_a_range_written_another_way_is_shown_the_right_one(text):
    with pytest.raises(InputError, match="write LOW:HIGH"):
        parse_range("--pressure", text, PRESSURE)


@pytest.mark.parametrize(
    ("text", "ends"),
    [
        ("-3:-1", (-3, -1)),
        ("1e-3", (0.001, 0.001)),
        ("10:30kbar", (1, 3)),
        ("-1.5:", (-1.5, None)),
        (":30kbar", (None, 3)),
        ("1GPa..20 kbar", (1, 2)),
    ],
)
def test_signs_exponents_and_units(text, ends):
    assert parse_range("--pressure", text, PRESSURE) == ends


@pytest.mark.parametrize(
    ("text", "kept"),
    [
        (">1", [2, 3]),
        (">= 1", [1, 2, 3]),
        ("≥1", [1, 2, 3]),
        ("<2", [-1, 0, 1]),
        ("<= 2", [-1, 0, 1, 2]),
        ("≤ 20\u00a0kbar", [-1, 0, 1, 2]),
        (">0", [1, 2, 3]),
        (">\u22121", [0, 1, 2, 3]),
        (">0 <=2", [1, 2]),
        ("<30 kbar and >10", [2]),
        (">=1, <3", [1, 2]),
        ("=2", [2]),
        ("1 to 2 GPa", [1, 2]),
    ],
)
def test_a_comparison_keeps_what_it_says(text, kept):
    low, high = parse_range("--pressure", text, PRESSURE)
    inside = [x for x in range(-1, 4) if (low is None or low <= x) and (high is None or x <= high)]
    assert inside == kept
