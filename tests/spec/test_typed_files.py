"""A campaign file as people save or type it gives what the clean one gives."""

import pytest

from aimd_flows.campaigns.plan import plan_file
from aimd_flows.spec.campaign_file import checked_name
from aimd_flows.spec.names import stored_name
from aimd_flows.spec.overrides import dropped_key_warnings
from aimd_flows.spec.yaml_text import parse_yaml, with_override

CLEAN = """\
name: Müller run  # at 5 Å
seed: 12
structure: {builder: p4-liquid, atoms: 4, density: 1.2 g/cm3}
engine:
  name: pyscf
  xc: lda
  basis: gth-szv
ladders:
  - name: up
    temperature: 1500 K
    pressure: {from: -1 GPa, to: 1 GPa, step: 1 GPa}
"""


@pytest.mark.parametrize(
    "text",
    [
        f"```yaml\n{CLEAN}```\n",
        CLEAN.replace("  name: pyscf", "\tname: pyscf"),
        CLEAN.replace("\n  ", "\n\t"),
        CLEAN.replace("seed: ", "seed:\t"),
        CLEAN.replace("lda", "LDA.").replace("pyscf", "PySCF.").replace("liquid", "liquid."),
        CLEAN.replace("lda", "ｌｄａ").replace("seed: 12", "seed：１２"),
        CLEAN.replace("  xc: ", "\u3000\u3000xc:\u3000"),
        CLEAN.replace("Müller run", "“Müller run”").replace("1500 K", "‘1500 K’"),
        CLEAN.replace("- name", "– name").replace("-1 GPa", "–1 GPa"),
        CLEAN.replace("seed", "\u200bseed").replace("1500 K", "1500\u2009K"),
        CLEAN.replace("ü", "u\u0308"),
        CLEAN.replace("Müller run", "Müller\u2002 run\u200b"),
        CLEAN.encode("cp1252"),
    ],
)
def test_other_ways_to_save_it(load, text):
    assert load(text=text) == load(text=CLEAN)


def test_what_was_assumed_is_said(tmp_path):
    (tmp_path / "c.yaml").write_text(CLEAN.replace("\n  ", "\n\t"), "cp1252")
    encoding, tabs, *_ = plan_file(str(tmp_path / "c.yaml")).warnings
    assert "Windows-1252" in encoding and "has tabs" in tabs


@pytest.mark.parametrize("old", ["Mu\u0308ller run", "Müller run\u200b", "Müller\u2009run"])
def test_a_campaign_stored_under_an_untidy_name_keeps_it(tmp_path, old):
    (tmp_path / "c.yaml").write_text(CLEAN, "utf-8")
    plan = plan_file(str(tmp_path / "c.yaml"))
    assert plan.under_stored_name(["other", old]).spec.name == old
    assert plan.under_stored_name([old, "Müller run"]).spec.name == "Müller run"
    assert plan.under_stored_name(["Muller run", "müller run"]).spec.name == "Müller run"
    assert checked_name(old) == "Müller run"


def test_names_keep_what_can_be_seen():
    for name in ("GeO₂ – 5 Å", "\U0001f469\u200d\U0001f52c", "می\u200cرود"):
        assert checked_name(name) == name
    assert stored_name("run-1", ["run\u20111", "run-2"]) == "run\u20111"


@pytest.mark.parametrize(
    ("overrides", "named"),
    [
        (["engine=cpmd"], "engine.xc (lda), engine.basis (gth-szv). To keep"),
        (["engine=cpmd"], "--set engine.name=cpmd."),
        (["engine={name: cpmd}", "engine.xc=pbe"], "file's engine.basis (gth-szv)."),
        (["structure={file: a.xyz}"], "file's structure.density (1.2 g/cm3)."),
        (["ladders=[{temperature: 900 K}]"], "file's ladders.0.name (up), ladders.0.pressure."),
        (["engine.name=cpmd", "engine.basis=", "ladders.0.pressure=[1 GPa]", "dynamics={}"], ""),
    ],
)
def test_a_block_that_set_replaces_has_its_lost_keys_named(overrides, named):
    before = after = parse_yaml(CLEAN, "")
    for override in overrides:
        after = with_override(after, override)
    warnings = dropped_key_warnings(before, after, overrides)
    assert [named in warning for warning in warnings] == ([True] if named else [])
