"""Which physical model an engine's resolved settings define, and what to call it.

Every key belongs to the model unless it is listed as not doing so: here for the engines that
have stored results without such a list, and under NUMERICAL_KEYS in the settings of any other.
A key that an engine gains later therefore counts until someone has decided that it is harmless.
"""

import hashlib
import json
from collections.abc import Collection, Mapping
from functools import lru_cache
from typing import Any

from aimd_flows.spec.campaign import differences
from aimd_flows.spec.engine_files import short_digest

Engine = Mapping[str, Any]
IONS = "the ions'"  # an electronic temperature that follows each rung's
NUMERICAL_KEYS = "numerical_keys"
# Set if `kpts` was given as the Γ point, so that no study chooses a mesh in its place.
GAMMA_ASKED = "gamma_asked"

# A surrogate's `mode`. Settings with none are of one that is refitted on the fly.
FROZEN, ON_THE_FLY = "frozen", "on-the-fly"

OWN_DFT = ("pyscf", "cpmd")
_LISTED_HERE = (*OWN_DFT, "lammps", "surrogate")
_NOT_THE_MODEL = {
    # Convergence, and what is written out.
    *("scf_tolerance", "empty_states", "kspace_style", "sample_interval"),
    # How the ions, the cell and Car-Parrinello orbitals move.
    *("cell", "chain_length", "cell_mass_ratio", "offset_kinetic_pressure"),
    *("electron_mass_au", "electron_frequency_per_cm", "electron_target_Ha", "electron_limit"),
    *("on_heating", "thermostat", "inexact", "constraints"),
    # How CPMD holds its cutoff while the cell varies.
    *("npt_cutoff_Ry", "step_height_Ry", "step_width_Ry"),
    # When a surrogate asks its reference DFT.
    *("budget_s", "trusted_grade", "label_interval_steps", "exploring", "rewind"),
    *("pilots", "pilot", "checks"),
    *("force_tolerance_eV_per_A", "pressure_tolerance_GPa"),
    "method",  # counted through the electronic temperature
    GAMMA_ASKED,
    "elements",  # of the structure
}
# A failed DFT rung may need these changed. Its row then names the model that it had.
_RETRY_MAY_CHANGE = ("electronic_temperature_K", "keywords", "template", "pulay_cutoff_Ry")
_FUNCTIONAL_ALIASES = {"bp": "bp86", "pade": "lda"}
_PROGRAMS = {"pyscf": "PySCF", "cpmd": "CPMD", "lammps": "LAMMPS"}
_LONGEST_PAIR_COEFF = _LONGEST_ARGUMENTS = 48
_file_digest = lru_cache(maxsize=8)(short_digest)  # every job's key needs it, and models are large


def is_own_dft(engine: Engine) -> bool:
    """Whether it has `xc` and the other DFT settings, with the meanings that they have here."""
    return engine.get("name") in OWN_DFT


def is_frozen(engine: Engine) -> bool:
    """Whether it is a surrogate that learns first, and is then fixed."""
    return "teacher" in engine and engine.get("mode") == FROZEN


def model_of(engine: Engine) -> dict[str, Any]:
    """Equal for two engines if, and only if, their results may be pooled.

    Of the engines listed here, empty settings are left out, so that a stored one equals one with
    a newer, unused key. For any other, false may well differ from its default.
    """
    if engine["name"] not in _LISTED_HERE:
        return _with_digests(_without(engine, [NUMERICAL_KEYS, *engine.get(NUMERICAL_KEYS, ())]))
    model = _with_digests(_without(engine, _NOT_THE_MODEL))
    if is_frozen(engine):
        model.pop("files", None)  # they hold labels too, and its `digest` stands for the rest
    if "teacher" in engine:
        model["teacher"] = model_of(teacher_of(engine))
    elif "xc" in engine:
        model["xc"] = functional_of(engine)
        model["electronic_temperature_K"] = electronic_temperature(engine)
    return {key: value for key, value in model.items() if not _is_empty(value)}


def _without(settings: Engine, keys: Collection[str]) -> dict[str, Any]:
    """A dot in a key reaches into a mapping."""
    kept = {key: value for key, value in settings.items() if key not in keys}
    for key, value in kept.items():
        inner = [x.removeprefix(f"{key}.") for x in keys if x.startswith(f"{key}.")]
        if inner and isinstance(value, dict):
            kept[key] = _without(value, inner)
    return kept


def _with_digests(model: dict[str, Any]) -> dict[str, Any]:
    if files := model.pop("files", None):
        model["files"] = {name: _file_digest(content) for name, content in files.items()}
    return model


def fixed_model(engine: Engine) -> dict[str, Any]:
    """The part of the model that no `retry` may change."""
    model = model_of(engine)
    if engine["name"] not in _LISTED_HERE:
        return model
    if is_own_dft(engine.get("teacher", {})):
        kelvin = model["teacher"]["electronic_temperature_K"]  # all labels must share it
        teacher = fixed_model(engine["teacher"]) | {"electronic_temperature_K": kelvin}
        return model | {"teacher": teacher}
    return {key: value for key, value in model.items() if key not in _RETRY_MAY_CHANGE}


def model_differences(first: Engine, second: Engine) -> list[str]:
    """One line for each setting in which two models differ, as in "xc: was ..., now ..."."""
    return differences(model_of(first), model_of(second))


def teacher_of(engine: Engine) -> dict[str, Any]:
    """A surrogate's teacher at the labels' electronic temperature. Any other engine is its own."""
    if not is_own_dft(teacher := engine.get("teacher", engine)) or teacher is engine:
        return dict(teacher)
    return teacher | {"electronic_temperature_K": engine["electronic_temperature_K"]}


def checker_of(engine: Engine) -> dict[str, Any]:
    """As `teacher_of`, with any settings that a surrogate has for the checks of its ladders."""
    teacher, own = teacher_of(engine), engine.get("checks") or {}
    return {key: x for key, x in (teacher | own).items() if x is not None or key not in own}


def functional_of(engine: Engine) -> str:
    """An imported run has CPMD's own spelling."""
    name = engine["xc"].lower()
    return _FUNCTIONAL_ALIASES.get(name, name)


def electronic_temperature(engine: Engine) -> float | str:
    """Of a DFT engine, in K, or IONS. It is 0 for whole occupations."""
    if engine.get("method", "free-energy") != "free-energy":
        return 0.0
    kelvin = engine.get("electronic_temperature_K")
    return IONS if kelvin is None else float(kelvin)


def model_label(engine: Engine) -> str:
    """A short name that differs between any two models.

    Settings that it does not spell out, such as a file's content, end it as a digest in brackets.
    """
    words, rest = _described(model_of(engine))
    if not rest:
        return words
    digest = hashlib.sha256(json.dumps(rest, sort_keys=True).encode()).hexdigest()
    return f"{words} [{digest[:6]}]"


def _described(model: dict[str, Any]) -> tuple[str, dict[str, Any]]:
    """The model in words, and the settings that those leave out."""
    rest = dict(model)
    name = rest.pop("name")
    if name == "ase":
        return _calculator_words(rest), rest
    if name not in _LISTED_HERE:
        return name, rest
    if "teacher" in rest:
        words, rest["teacher"] = _described(rest["teacher"])
        if rest.pop("mode", None) != FROZEN:
            return f"surrogate of {words}", rest
        rest.pop("electronic_temperature_K", None)
        rest = rest if rest["teacher"] else _without(rest, ["teacher"])
        return f"surrogate {rest.pop('digest', 'to be learned')} of {words}", rest
    parts = _dft_words(rest) if "xc" in rest else _potential_words(rest)
    return f"{_PROGRAMS.get(name, name)} {', '.join(parts)}".strip(), rest


def _calculator_words(rest: dict[str, Any]) -> str:
    """Takes out of `rest` what it spells out."""
    arguments = ", ".join(f"{key}={value!r}" for key, value in sorted(rest["arguments"].items()))
    if len(arguments) > _LONGEST_ARGUMENTS:
        return rest.pop("calculator")
    del rest["arguments"]
    return f"{rest.pop('calculator')}({arguments})" if arguments else rest.pop("calculator")


def _dft_words(rest: dict[str, Any]) -> list[str]:
    """Takes out of `rest` what it spells out."""
    parts = [rest.pop("xc").upper()]
    if "dispersion" in rest:
        parts[0] += f"-{rest.pop('dispersion').upper()}"
    if "basis" in rest:
        bases = rest.pop("basis")
        rest.pop("pseudo", None)  # the GTH table follows the functional
        if len(set(bases.values())) == 1:
            parts.append(next(iter(bases.values())))
        else:
            parts.append(" ".join(f"{symbol}:{bases[symbol]}" for symbol in sorted(bases)))
    if "cutoff_Ry" in rest:
        parts.append(f"{rest.pop('cutoff_Ry'):.10g} Ry")
    if "kpts" in rest:
        parts.append(_kpts_words(rest))
    kelvin = rest.pop("electronic_temperature_K")
    if kelvin == IONS:
        parts.append("smearing at the ions' T")
    else:
        parts.append(f"smearing at {kelvin:.10g} K" if kelvin else "no smearing")
    return parts


def _kpts_words(rest: dict[str, Any]) -> str:
    """Takes out of `rest` what it spells out."""
    kpts = rest["kpts"]
    if "points" in kpts:
        count = len(kpts["points"])
        return "1 listed k-point" if count == 1 else f"{count} listed k-points"
    if "point" in kpts:
        del rest["kpts"]
        return f"{kpts['point'].capitalize()} point"
    centring = {None: "", True: "Γ-centred ", False: "Γ-avoiding "}[kpts.get("gamma")]
    if "size" in kpts:
        del rest["kpts"]
        return f"{centring}{'×'.join(map(str, kpts['size']))} k-points"
    return f"{centring}k-points {kpts['spacing_per_A']:g} Å⁻¹ apart"


def _potential_words(rest: dict[str, Any]) -> list[str]:
    """Takes out of `rest` what it spells out."""
    shifted = ["shifted"] if rest.pop("shift", False) else []
    if "potential" in rest:
        for key in ("pair_style", "pair_coeff", "charges", "tail"):  # the name implies them
            rest.pop(key, None)
        return [rest.pop("potential"), *shifted]
    parts = [rest.pop("pair_style")] if "pair_style" in rest else []
    coefficients = "; ".join(rest.get("pair_coeff", ()))
    if "files" in rest:
        parts += [name.rpartition("/")[2] for name in rest["files"]]
    elif 0 < len(coefficients) <= _LONGEST_PAIR_COEFF:
        del rest["pair_coeff"]
        parts.append(coefficients)
    if rest.pop("tail", False):
        parts.append("tail correction")
    return parts + shifted


def _is_empty(value: Any) -> bool:
    if isinstance(value, dict):
        return all(_is_empty(item) for item in value.values())
    return value is None or value is False or value == []
