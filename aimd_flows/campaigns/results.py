"""Stored results, for notebooks and for the commands that read them."""

# Without this, inspect.signature would fail on names that are imported for type checkers alone.
from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from aimd_flows.campaigns.study_records import study_records
from aimd_flows.errors import InputError
from aimd_flows.spec.blocks import suggestion
from aimd_flows.spec.ranges import Range
from aimd_flows.store.connection import open_store
from aimd_flows.store.documents import Document, Store, rung_id
from aimd_flows.store.progress import standings
from aimd_flows.studies.ladder.results.decisions import decision_row, decisions
from aimd_flows.studies.ladder.results.listing import rung_query
from aimd_flows.studies.ladder.results.provenance import curve_settings, unlike
from aimd_flows.studies.ladder.results.rows import ROW_FIELDS, analysis_rows, rung_rows

if TYPE_CHECKING:
    import numpy as np
    from ase import Atoms

    from aimd_flows.analysis.electronic.eigenvalues import Eigenvalues, UnweightedEigenvalues
    from aimd_flows.store.rung_folder import RungFolder


class Results:
    """Read what campaigns have produced.

    A rung is named by its campaign and its key, the `rung` of its row. Only `trajectory`, `frames`,
    `levels` and `series(full=True)` need the run folders; the rest needs the database alone.

    Args:
        home: The data folder. Default: $AIMD_FLOWS_HOME, or ~/.aimd-flows.
        uri: Of a MongoDB server. Default: $AIMD_FLOWS_MONGO_URI, or the embedded server.
    """

    def __init__(self, home: str | Path | None = None, uri: str | None = None) -> None:
        self._store = open_store(home, uri)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Give up the connection to the database."""
        self._store.database.client.close()

    def campaigns(self) -> list[dict[str, Any]]:
        """The progress of every campaign, as `status --json` prints it. Times are in seconds."""
        self._store.note_dead_workers()
        return [standing.record for standing in standings(self._store)]

    def studies(self, campaign: str) -> list[dict[str, Any]]:
        """What `aimd-flows results --json` prints: a record for each study, in the file's order.

        Each has `kind`, `name`, `state`, `warnings`, `error`, `model` and the values of its kind,
        whose keys carry their units. A ladder has its `verdicts`, and its rungs as `points`.

        Args:
            campaign: Its name.
        """
        self._store.note_dead_workers()
        return study_records(self._store, self._store.campaign(campaign))

    def rungs(
        self,
        campaign: str | None = None,
        *,
        element: str | None = None,
        engine: str | None = None,
        state: str | None = None,
        temperature_K: Range | None = None,
        pressure_GPa: Range | None = None,
        density_g_cm3: Range | None = None,
        gap_eV: Range | None = None,
    ) -> list[dict[str, Any]]:
        """One row for each rung that passes every filter. A key carries its unit.

        Args:
            campaign: Its name. Default: all.
            element: A chemical symbol.
            engine: Its name, such as "pyscf".
            state: Such as "completed".
            temperature_K, pressure_GPa, density_g_cm3, gap_eV: Each is (low, high), with both ends
                included and None for an open end. It tests the target of a quantity that the rung
                holds fixed, and the measured mean of any other.
        """
        self._store.note_dead_workers()
        ranges = {"temperature_K": temperature_K, "pressure_GPa": pressure_GPa}
        ranges |= {"density_g_cm3": density_g_cm3, "gap_eV": gap_eV}
        query = rung_query(self._store, campaign, element, engine, state, ranges)
        return rung_rows(self._store, self._store.rungs(query, ROW_FIELDS))

    def points(
        self,
        campaign: str | None = None,
        *,
        kind: str | None = None,
        element: str | None = None,
        engine: str | None = None,
        state: str | None = None,
        temperature_K: Range | None = None,
        pressure_GPa: Range | None = None,
        density_g_cm3: Range | None = None,
        gap_eV: Range | None = None,
    ) -> list[dict[str, Any]]:
        """The points of all studies that pass every filter, and the rungs of all ladders.

        Each has its `campaign`, `study`, `kind`, `engine`, `model` and `warnings`. A point with two
        phases passes if one of them has both the density and the gap.

        Args:
            kind: Of study, such as "coexistence" or "ladder".
            campaign, element, engine, state: As for `rungs`.
            temperature_K, pressure_GPa, density_g_cm3, gap_eV: Likewise.
        """
        from aimd_flows.campaigns.points import points

        self._store.note_dead_workers()
        ranges = {"temperature_K": temperature_K, "pressure_GPa": pressure_GPa}
        ranges |= {"density_g_cm3": density_g_cm3, "gap_eV": gap_eV}
        query = rung_query(self._store, campaign, element, engine, state, ranges)
        return points(self._store, query, kind)

    @staticmethod
    def differences(rows: Iterable[Mapping[str, Any]]) -> list[str]:
        """A sentence for each model or analysis setting in which rungs differ.

        Args:
            rows: From `rungs`.
        """
        return list(unlike(rows).values())

    def transitions(self, campaign: str) -> list[dict[str, Any]]:
        """The verdicts on a campaign's finished rungs, as `transitions --json` prints them.

        docs/transition-methods.md gives the tests and their papers.

        Args:
            campaign: Its name.
        """
        from aimd_flows.studies.ladder.results.transitions import campaign_verdicts  # brings SciPy

        return campaign_verdicts(self._store, with_ladders(self._store, campaign)["name"])

    def phase_diagram(self, *campaigns: str) -> dict[str, Any]:
        """Equations of state and transition lines, as `phase-diagram --json` prints them.

        Args:
            campaigns: The names of campaigns on one substance with one model.
        """
        from aimd_flows.studies.ladder.results.transitions import campaigns_diagram

        for name in campaigns:
            with_ladders(self._store, name)
        return campaigns_diagram(self._store, campaigns)

    def decisions(self, campaign: str) -> list[dict[str, Any]]:
        """Each step of the campaign's searches, with its reason.

        Args:
            campaign: Its name.
        """
        found = decisions(self._store, campaign_id=with_ladders(self._store, campaign)["_id"])
        return [decision_row(decision) for decision in found]

    def spec(self, campaign: str) -> dict[str, Any]:
        """The resolved spec, with every default filled in. A key carries its unit.

        Args:
            campaign: Its name.
        """
        return self._store.spec_with_files(self._store.campaign(campaign))

    def provenance(self, campaign: str, rung: str) -> dict[str, Any]:
        """The campaign's spec, the rung's plan (seed, parent), and the software that ran it.

        Args:
            campaign, rung: The campaign's name and the rung's key.
        """
        found = self._rung(campaign, rung)
        return {"spec": self.spec(campaign), "plan": found["plan"], "software": found["provenance"]}

    def series(self, campaign: str, rung: str, full: bool = False) -> dict[str, np.ndarray]:
        """Quantities against time, the gap among them. A column's name carries its unit.

        Args:
            campaign, rung: The campaign's name and the rung's key.
            full: Every step, and not at most 1000 evenly spaced ones.
        """
        if full:
            return self._folder(campaign, rung).series()
        columns = self._store.curves(self._rung(campaign, rung)["_id"]).get("series", {})
        return {
            name: _array(column, int if name == "step" else float)
            for name, column in columns.items()
        }

    def dos(self, campaign: str, rung: str) -> dict[str, Any]:
        """The density of states of a rung's latest analysis, in states/eV for the whole cell.

        Its energies are in eV from the Fermi level, on one grid for all rungs of a campaign.
        `warnings` says if they differ in their settings.

        Args:
            campaign, rung: The campaign's name and the rung's key.
        """
        from aimd_flows.studies.ladder.results.dos import campaign_dos  # brings SciPy

        return campaign_dos(self._store, self._rung(campaign, rung))

    def analysis(self, campaign: str, rung: str) -> dict[str, Any]:
        """The stored analysis of a rung's production, as `analyze --json` prints it.

        docs/analysis-methods.md gives the methods and their papers.

        Args:
            campaign, rung: The campaign's name and the rung's key.
        """
        found = self._rung(campaign, rung)
        if not found["analysis"]:
            raise InputError(
                f"rung: {rung} is {found['state']}, and has no analysis. Run `aimd-flows analyze`."
            )
        return analysis_rows(self._store, [found])[0]

    def curve(self, campaign: str, rung: str, name: str) -> dict[str, np.ndarray]:
        """The columns of a curve, whose names carry their units.

        Args:
            campaign, rung: The campaign's name and the rung's key.
            name: One of the analysis's `curves`, such as "rdf", or "series".
        """
        if name == "series":
            return self.series(campaign, rung)
        names = self.analysis(campaign, rung)["curves"]
        if name not in names:
            raise InputError(f"curve: {rung} has no {name!r}. {suggestion(str(name), names)}")
        found = self._rung(campaign, rung)
        columns = self._store.analysed_curves(found["_id"])[name]
        if name == "dos":
            from aimd_flows.studies.ladder.results.dos import whole_dos

            return whole_dos(columns, found["analysis"]["options"]["broadening_eV"])
        return {key: _array(column) for key, column in columns.items()}

    def curve_settings(self, campaign: str, rung: str, name: str) -> dict[str, Any]:
        """The model and the analysis settings that made a curve, under their keys in a row.

        Args:
            campaign, rung: The campaign's name and the rung's key.
            name: As for `curve`.
        """
        return curve_settings(rung_rows(self._store, [self._rung(campaign, rung)])[0], name)

    def levels(self, campaign: str, rung: str) -> list[Eigenvalues | UnweightedEigenvalues]:
        """Kohn-Sham eigenvalues, as (step, levels_eV, fermi_eV, electrons, participation).

        There is one for each sampled frame. The levels of several k-points are merged, and a sixth
        field, `weights`, then has the weight of each level's k-point. Otherwise `weights` is None.

        Args:
            campaign, rung: The campaign's name and the rung's key.
        """
        from aimd_flows.analysis.electronic.eigenvalues import UnweightedEigenvalues

        return [
            UnweightedEigenvalues(*frame[:5]) if frame.weights is None else frame
            for frame in self._folder(campaign, rung).levels()
        ]

    def trajectory(self, campaign: str, rung: str) -> list[Atoms]:
        """Every frame up to the last checkpoint, in ASE's units. This is safe while it runs.

        Args:
            campaign, rung: The campaign's name and the rung's key.
        """
        return list(self.frames(campaign, rung))

    def frames(self, campaign: str, rung: str) -> Iterator[Atoms]:
        """The frames of `trajectory`, one at a time.

        Args:
            campaign, rung: The campaign's name and the rung's key.
        """
        return self._folder(campaign, rung).frames()

    def _rung(self, campaign: str, rung: str) -> Document:
        return self._store.rung(rung_id(with_ladders(self._store, campaign)["_id"], str(rung)))

    def _folder(self, campaign: str, rung: str) -> RungFolder:
        from aimd_flows.store.rung_folder import RungFolder  # brings ASE

        return RungFolder(self._store.folder_of(self._rung(campaign, rung)))


def with_ladders(store: Store, name: str) -> Document:
    """A campaign, for something that only ladders have."""
    if not (campaign := store.campaign(name))["spec"]["ladders"]:
        raise InputError(
            f"campaign: this is for ladders, and {campaign['name']} has none. "
            "`aimd-flows results` shows what its studies found."
        )
    return campaign


def _array(column: list, kind: type | None = None) -> np.ndarray:
    import numpy as np  # `query` does without it

    return np.array([np.nan if x is None else x for x in column], kind)
