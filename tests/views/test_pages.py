"""What the pages and the report say, in a real browser. Most rungs were stored by version 0.1.0."""

import csv
import io
import re
import shlex
from dataclasses import asdict
from threading import Thread

import ase.io
import numpy as np
import pytest
from ase.build import bulk
from ase.units import kB
from playwright.sync_api import expect
from werkzeug.serving import make_server

from aimd_flows import Results
from aimd_flows.errors import InputError
from aimd_flows.store.connection import open_store
from aimd_flows.store.home import Home
from aimd_flows.views.dashboard.app import create_app
from aimd_flows.views.figures.model import Axis, Figure, Panel, Trace
from aimd_flows.views.report import write_report
from aimd_flows.views.table import Table

pytest.importorskip("lammps", reason="needs the lammps extra")
expect.set_options(timeout=60_000)
FIRST, SECOND = "run/up_01_1500K_1GPa", "run/up_02_1500K_2GPa"
# A compound with the fluorite structure. One rung stays cold, and six blow up.
BROKEN = """\
name: it's broken
structure: {file: fluorite.xyz}
engine: {name: lammps, pair_style: lj/cut 6, pair_coeff: "* * 0.0104 3.4"}
dynamics: {timestep: 10 fs, equilibration: 0, production: 40 steps, frame_interval: 10 steps}
ladders:
  - {name: cold, ensemble: nvt, temperature: 1 K}
  - {name: long, pressure: 1 GPa, temperature: {from: 1e8 K, to: 2e8 K, step: 1e6 K}}
""" + "".join(f"  - {{name: hot{n}, pressure: 1 GPa, temperature: 1e8 K}}\n" for n in range(5))
RELAXING = """\
name: a-study
structure: {builder: crystal, formula: Ar, lattice: fcc, a: 5.3 A}
engine: {name: lammps, pair_style: lj/cut 6, pair_coeff: "* * 0.0104 3.4"}
studies: [{kind: relax, name: done}, {kind: relax, name: bad}]
"""


@pytest.fixture(scope="module")
def home(released):
    """With the broken campaign, and with one rung of `run` analysed unlike the other."""
    atoms = bulk("KrAr2", "fluorite", a=8.4, cubic=True).repeat(2)
    ase.io.write(released.folder / "fluorite.xyz", atoms)
    released("run", released.write(BROKEN), status=1)
    engine = "{name: pyscf, xc: blyp, basis: gth-szv, cutoff: 30 Ry}"
    settings = "--levels", 1, "--engine", engine, "--broadening", "0.4eV", "--coordination", "2.6A"
    released("analyze", "--campaign", "run", "--rung", SECOND.split("/")[1], *settings)
    return released.home


@pytest.fixture(scope="module")
def rows(home):
    with Results(home) as results:
        return results.rungs()


@pytest.fixture(scope="module")
def address(home):
    server = make_server("127.0.0.1", 0, create_app(Home(home)), threaded=True)
    Thread(target=server.serve_forever, daemon=True).start()
    yield f"http://127.0.0.1:{server.port}/"
    server.shutdown()


def figure(page, name):
    return page.locator(f'[id="figure:{name}"]')


def legend(figure):
    expect(figure.locator(".legendtext").first).to_be_visible()
    return figure.locator(".legendtext").all_text_contents()


def download(page, link):
    text = page.request.get(link.evaluate("link => link.href")).text()
    return list(csv.DictReader(io.StringIO(text)))


def column(page, heading):
    headings = [text.strip(" ↑↓") for text in page.locator("#rungs th").all_inner_texts()]
    return page.locator(f"#rungs td:nth-child({headings.index(heading) + 1})").all_inner_texts()


def report(home, name, page, folder):
    store = open_store(home)
    with store.database.client:
        file, figures = write_report(store, name, folder)
    page.goto(file.as_uri())
    return figures


def test_a_rung_states_its_settings_and_survives_a_lost_script(
    home, rows, address, page, draw_only
):
    draw_only("dos", "rdf", "coordination")
    for script in ("plotly.js", "snapshot.js"):
        page.route(f"**/{script}", lambda route: route.abort(), times=1)
    page.goto(f"{address}rung/{FIRST}")
    with Results(home) as results:
        found, series = results.analysis(*FIRST.split("/")), results.series(*FIRST.split("/"))
    assert legend(figure(page, "dos")) == ["up_01_1500K_1GPa"]
    expect(page.locator("#snapshot .key")).to_have_text("P4: 4 atoms")
    expect(figure(page, "dos")).to_contain_text("broadening 0.1 eV · 1 frame")
    expect(page.locator("#summary")).to_contain_text("PySCF LDA, gth-szv, 30 Ry")

    within = f"within {found['coordination_radius_A']:.2f} Å"
    for place in ("#numbers", "#snapshot", '[id="figure:coordination"]', '[id="figure:structure"]'):
        expect(page.locator(place)).to_contain_text(within)
    legend(figure(page, "rdf"))
    (shaded,) = figure(page, "rdf").locator(".plot").evaluate("plot => plot.layout.shapes")
    half_cell_A = series["volume_A3"][series["step"] > 2].min() ** (1 / 3) / 2
    assert (shaded["x0"], shaded["x1"]) == pytest.approx((half_cell_A, 7), abs=0.02)
    assert legend(figure(page, "coordination")) == ["up_01_1500K_1GPa"]
    axes = "plot => [plot.layout.xaxis.range, plot.layout.yaxis.range]"
    (left, right), (low, high) = figure(page, "coordination").locator(".plot").evaluate(axes)
    assert left < 2 and right > 4 and low == 0 and high > 1  # around one bar, of 3 neighbours

    table = download(page, figure(page, "gap").get_by_role("link", name="CSV"))
    assert [float(x["gap_eV"]) for x in table] == pytest.approx(series["gap_eV"])
    assert [float(x["kT_eV"]) for x in table] == pytest.approx([kB * 1500] * len(table))
    row = next(row for row in rows if f"{row['campaign']}/{row['rung']}" == FIRST)
    for name, key in (("gap", "gap_eV"), ("thermodynamics", "temperature_K")):
        table = download(page, figure(page, name).get_by_role("link", name="CSV"))
        production = [float(x[key]) for x in table if x["stage"] == "production"]
        assert np.mean(production) == pytest.approx(row[key])
        assert {(x["stage"], x["model"]) for x in table} == {
            ("equilibration", row["model"]),
            ("production", row["model"]),
        }
    assert {x["target_temperature_K"] for x in table} == {"1500.0"}
    assert not re.search(r"`|[a-z0-9]_[a-z]", page.locator("#details ul").inner_text())


def test_unlike_curves_are_labelled_and_absent_ones_are_noted(rows, address, page, draw_only):
    draw_only("dos")
    waiting = next(
        x for x in rows if (x["campaign"], x["state"]) == ("search-stopped", "interrupted")
    )
    chosen = [FIRST, "run/gone", SECOND, f"search-stopped/{waiting['rung']}"]
    assert page.goto(f"{address}compare?campaign=run&rung={'&rung='.join(chosen)}").ok
    expect(page.locator("#chosen")).to_contain_text("There is no rung 'run/gone'")
    dos = figure(page, "dos")
    first, second = legend(dos)
    assert re.search(r"up_01.*LDA.*0\.1\s*eV", first) and re.search(
        r"up_02.*BLYP.*0\.4\s*eV", second
    )
    for words in ("different models", "differ in their broadening", waiting["rung"]):
        expect(dos.locator("figcaption")).to_contain_text(words)
    expect(figure(page, "coordination").locator("figcaption")).to_contain_text(
        "counted differently"
    )
    expect(page.locator("#rungs .notice")).to_contain_text("counted differently")
    expect(figure(page, "rdf").locator(".notice")).to_have_text(re.compile("^No curve for search"))
    table = download(page, dos.get_by_role("link", name="CSV"))
    made_with = {(x["levels_model"][:9], x["broadening_eV"], x["level_frames"]) for x in table}
    assert made_with == {("PySCF LDA", "0.1", "1"), ("PySCF BLY", "0.4", "1")}
    assert page.errors == []


def test_twelve_curves_keep_their_own_colours_and_a_thirteenth_is_noted(
    rows, address, page, draw_only
):
    draw_only("rdf", "coordination")
    ids = [x["trajectory"].split("/", 1)[1].rpartition("/")[0] for x in rows if x["coordination"]]
    assert page.goto(f"{address}compare?rung={'&rung='.join(ids[:13])}").ok
    expect(page.locator("#chosen .notice")).to_contain_text(f"make room for {ids[12]}")
    rdf = figure(page, "rdf")

    def colours():
        legend(rdf)
        curves = "plot => plot.data.filter(x => x.line).map(x => x.line.color)"
        return rdf.locator(".plot").evaluate(curves)

    before = colours()
    rgb = np.array([list(bytes.fromhex(colour[1:])) for colour in before])
    distances = np.linalg.norm(rgb[:, None] - rgb, axis=-1)[np.triu_indices(12, 1)]
    assert len(before) == 12 and distances.min() > 50
    assert rdf.locator(".plot").evaluate("x => Math.min(...x.data.flatMap(one => one.y))") >= 0
    whole = """plot => {
        const box = plot.querySelector(".legend .bg").getBoundingClientRect();
        const inside = (x) => x.getBoundingClientRect().bottom <= box.bottom + 1;
        return [...plot.querySelectorAll(".legendtext")].filter(inside).length;
    }"""
    # g(r) also names its band, and the coordination's legend is taller than its panel.
    for name, entries in (("rdf", 13), ("coordination", 12)):
        expect(figure(page, name).locator(".legendtext")).to_have_count(entries)
        assert figure(page, name).locator(".plot").evaluate(whole) == entries
    draw_only("rdf")
    assert page.errors == []
    page.locator(".chips a").nth(1).click()
    expect(page.locator(".chips a")).to_have_count(11)
    assert colours() == before[:1] + before[2:]


def test_filters_can_be_corrected_and_follow_the_back_button(rows, address, text_page):
    page = text_page
    page.goto(f"{address}compare")
    page.get_by_label("Gap (eV)").fill("wide")
    page.get_by_label("Engine").select_option("pyscf")
    page.get_by_role("button", name="Filter").click()
    expect(page.locator("#refusal")).to_contain_text("a comparison such as >1")
    page.get_by_label("Gap (eV)").fill(">1")
    page.get_by_role("button", name="Filter").click()
    wide = sum(row["engine"] == "pyscf" and (row["gap_eV"] or 0) > 1 for row in rows)
    assert wide > 1
    expect(page.locator("#rungs h2")).to_have_text(f"{wide} rungs")
    page.go_back()
    expect(page.get_by_label("Gap (eV)")).to_have_value("wide")
    page.go_back()
    expect(page.locator("#rungs h2")).to_have_text(f"{len(rows)} rungs")
    expect(page.get_by_label("Gap (eV)")).to_have_value("")
    expect(page.get_by_label("Engine")).to_have_value("")
    page.goto(f"{address}compare?element=p&gap=1")
    expect(page.get_by_label("Element")).to_have_value("p")
    expect(page.locator("#rungs")).to_contain_text("For the gap, try a range")


def test_every_heading_sorts_with_empty_values_last(rows, address, text_page):
    page = text_page
    page.goto(f"{address}compare?state=completed")
    assert {"PySCF LDA", "CPMD"} <= {
        words for x in column(page, "Model") for words in (x.split("\n")[0], x.split()[0])
    }
    assert page.locator("#rungs .scroll").evaluate("box => box.scrollWidth == box.clientWidth")
    links = page.locator("#rungs th.number a").evaluate_all("all => all.map(x => x.search)")
    assert any("dft_force_difference" in link for link in links)
    for name in (link.rpartition("=")[2] for link in links):
        key = next(key for key in rows[0] if re.fullmatch(f"{name}(_[^e].*|_eV.*)?", key))
        for sign in ("", "-"):
            text = page.request.get(f"{address}csv/compare?sort={sign}{name}").text()
            cells = [row[key] for row in csv.DictReader(io.StringIO(text))]
            values = sorted((cell for cell in cells if cell), key=float, reverse=bool(sign))
            assert values and cells == values + [""] * (len(rows) - len(values)), name

    page.get_by_role("link", name="D (cm²/s)").click()
    expect(page.locator("#rungs thead")).to_contain_text("↑")
    table = download(page, page.get_by_role("link", name="as CSV"))
    shown = column(page, "D (cm²/s)")
    assert "solid" in shown
    assert [x not in ("solid", "-") for x in shown] == [bool(x["diffusion_cm2_s"]) for x in table]


@pytest.mark.parametrize("start", ["compare?sort=-gap", "compare?campaign=it%27s+broken"])
def test_pages_of_rungs_hold_each_once(address, text_page, start):
    page, names = text_page, "all => all.map(row => row.id)"
    page.goto(address + start)
    total = int(page.locator("#rungs h2").inner_text().split()[0])
    if "campaign" in start:  # the campaign's own table
        page.goto(address)
        page.get_by_role("link", name="it's broken").click()
    expect(page.locator(".pager")).to_contain_text("Page 1 of 2")
    first = page.locator("#rungs tbody tr").evaluate_all(names)
    page.get_by_role("link", name="Next").click()
    expect(page.locator(".pager")).to_contain_text("Page 2 of 2")
    second = page.locator("#rungs tbody tr").evaluate_all(names)
    assert (len(first), len(first + second), len({*first, *second})) == (100, total, total)
    assert len(download(page, page.get_by_role("link", name="as CSV"))) == total


def test_a_surrogate_s_pages_say_which_numbers_are_its_own(rows, address, text_page):
    page = text_page
    page.goto(f"{address}campaign/learning")
    expect(page.locator("#summary")).to_contain_text("surrogate of PySCF LDA")
    expect(page.locator("#summary .notice")).to_contain_text("A surrogate potential gave all")
    expect(page.locator("#rungs")).to_contain_text("(exploring)")
    row = next(x for x in rows if x["campaign"] == "learning" and not x["exploring"])
    mean = float(column(page, "F − DFT (eV/Å)")[-1].split("±")[0])
    assert mean == pytest.approx(row["dft_force_difference_eV_per_A"], rel=0.05)
    page.get_by_role("link", name=row["rung"]).click()
    expect(figure(page, "dos")).to_contain_text(
        re.compile("dynamics by surrogate.*eigenvalues by PySCF")
    )
    assert page.errors == []


def test_a_search_says_that_it_will_grow_and_that_its_verdict_may_change(address, text_page):
    page = text_page
    page.goto(f"{address}campaign/search-stopped")
    expect(page.locator(".headline")).to_contain_text("Provisional")
    expect(page.locator("#summary .progress")).to_contain_text("The search will add rungs")
    assert not re.search("left|Next:", page.locator("main").inner_text())
    page.goto(f"{address}campaign/search")
    expect(page.locator(".headline")).to_have_text(re.compile("^melting"))
    assert not re.search("will add|solidification", page.locator("main").inner_text())


def test_a_report_labels_unlike_curves_and_prints_whole(home, page, tmp_path):
    figures = report(home, "run", page, tmp_path)
    caption = page.locator("figure", has_text="Density of states")
    expect(caption).to_contain_text(re.compile("different models.*LDA.*BLYP"))
    expect(page.locator("#methods")).to_contain_text("differ in their broadening")
    table = list(csv.DictReader(io.StringIO((figures / "dos.csv").read_text())))
    assert {row["broadening_eV"] for row in table} == {"0.1", "0.4"}
    cut = """() => [...document.querySelectorAll("td")].filter((cell) => {
        const edge = Math.min(innerWidth, cell.closest("div").getBoundingClientRect().right);
        return cell.getBoundingClientRect().right > edge + 1 || cell.scrollWidth > cell.clientWidth;
    }).length"""
    for medium, width in (("screen", 1920), ("screen", 1000), ("print", 700)):
        page.emulate_media(media=medium)
        page.set_viewport_size({"width": width, "height": 900})
        assert page.evaluate(cut) == 0, width
    expect(page.get_by_text("No diffusion").or_(page.get_by_text("q₆")).first).to_be_visible()
    assert page.locator("details:not([open])").count() == 0
    with pytest.raises(InputError, match="paper.html"):
        report(home, "run", page, tmp_path / "paper.pdf")
    assert not (tmp_path / "paper.pdf").exists()


def test_a_study_is_shown_from_its_documents_and_its_text_stays_text(
    released, home, address, page, tmp_path
):
    released("submit", released.write(RELAXING))
    text = '=1 <img src=x onerror="window.hacked=1"></script> $a^$ <b>'
    figure = Figure(
        "../f", text, text, Axis("x", label=text), [Panel(Axis("y"), [Trace(text, [1], [2])])]
    )
    stored = {"kind": "not-installed", "state": "completed", "warnings": [text], "methods": text}
    stored |= {"values": {"gap_eV": 1.2345, "gap_error_eV": 0.02}, "figures": [asdict(figure)]}
    stored["tables"] = [asdict(Table(text, [text, "x"], [[text, (3.14159, 0.12)]]))]
    database = open_store(home).database
    with database.client:
        database.studies.update_one({"name": "done"}, {"$set": stored})
        database.jobs.update_many({"study": "done"}, {"$set": {"state": "superseded"}})
        database.jobs.update_many({"study": "bad"}, {"$set": {"state": "failed", "error": text}})

    page.goto(f"{address}campaign/a-study")
    study = page.locator('[id="study:done"]')
    expect(study.locator(".xtitle")).to_have_text(text)
    expect(page.locator("#summary .progress")).to_contain_text("1 of 2 studies, 0 of 1 jobs")
    expect(page.locator('[id="jobs:bad"]')).to_contain_text("failed")
    (row,) = download(page, study.locator("h3 a"))
    assert list(row.items())[:3] == [(f"'{text}",) * 2, ("x", "3.14159"), ("error of x", "0.12")]
    values = download(page, page.locator("#results-csv a"))[0]
    assert [values[key] for key in ("value", "error", "unit")] == ["1.2345", "0.02", "eV"]

    def shows_all():
        expect(study.locator("dd")).to_have_text("1.234 ± 0.020 eV")
        expect(study.locator("td")).to_have_text([text, "3.14 ± 0.12"])
        expect(study.locator(".notice, .methods")).to_have_text([text, text])
        expect(page.locator(".notice.error")).to_contain_text(text)
        expect(page.locator(".notice.error code").first).to_have_text("aimd-flows retry a-study")
        assert "rung" not in page.locator("main").inner_text()
        assert (page.evaluate("window.hacked"), page.errors) == (None, [])

    shows_all()
    files = {file.name for file in report(home, "a-study", page, tmp_path).iterdir()}
    shows_all()
    assert files == {"done-f.pdf", "done-f.png", "done-f.csv", "done-table-1.csv", "results.csv"}


def test_an_isobar_shows_its_order_and_enthalpy_and_no_column_of_dots(rows, address, text_page):
    page = text_page
    page.goto(f"{address}campaign/search")
    expect(figure(page, "phases")).to_be_visible()
    expect(figure(page, "ladders").or_(figure(page, "phase-diagram"))).to_have_count(0)
    assert page.request.get(f"{address}csv/campaign/search?figure=phase-diagram").ok
    own = {row["rung"]: row for row in rows if row["campaign"] == "search"}
    for name, key in (("state", "enthalpy_eV_per_atom"), ("structure", "crystallinity")):
        link = figure(page, f"{name}-npt-temperature").get_by_role("link", name="CSV")
        first = download(page, link)[0]
        assert float(first[key]) == pytest.approx(own[first["rung"].split("/")[1]][key])


def test_failures_give_their_reason_what_they_block_and_the_retry(
    released, home, address, text_page, tmp_path
):
    """It changes the campaign, so it comes last."""
    page, failures = text_page, text_page.locator(".notice.error")
    page.goto(address)
    page.get_by_role("link", name="it's broken").click()
    expect(page.locator(".headline")).to_contain_text("Provisional")
    assert not re.search(r"\bleft\b|Next:|`", page.locator("main").inner_text())
    expect(page.locator("#summary .progress")).to_contain_text("6 failed, 100 blocked")
    # An Ar has 4 Kr at 3.6 Å and 6 Ar at 4.2 Å, and a Kr has 8 Ar. The next are at 5.9 Å.
    assert re.match(r"Ar.10\s+Kr.8\s+within [45]\.\d\d.Å", column(page, "Coordination")[0])
    expect(failures).to_have_count(6)
    expect(failures.first).to_contain_text(
        re.compile(r"timestep.*blocks long_0*2_.* 96 more", re.S)
    )
    command = failures.first.locator("code", has_text="retry").last.inner_text()

    page.get_by_role("link", name="long_0").nth(3).click()
    expect(page.locator("#summary .notice")).to_contain_text("It cannot start, because")
    page.locator("#summary .notice a").click()
    expect(failures).to_contain_text(command)
    assert not re.search("Curves grow|Too short", page.locator("main").inner_text())
    page.goto(address)
    expect(failures.last).to_contain_text("1 more failed")
    page.get_by_role("link", name="List all 6").click()
    expect(page.locator("#rungs h2")).to_have_text("6 rungs")

    report(home, "it's broken", page, tmp_path)
    expect(failures.filter(has_text=command)).to_have_count(6)
    assert "NAME" not in page.locator("main").inner_text()
    assert "6 failed rung(s) set aside" in released(*shlex.split(command)[1:]).stderr
