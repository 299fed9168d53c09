"""What a LAMMPS file leaves unsaid: its unit of time, and which of its positions to follow."""

import numpy as np
import pytest

from aimd_flows.errors import InputError

SIDE = 8.0


def dump(step, columns, table, time=None):
    clock = "" if time is None else f"ITEM: TIME\n{time:g}\n"
    rows = (f"{n} Ar {' '.join(f'{x:.10g}' for x in row)}\n" for n, row in enumerate(table, 1))
    return (
        f"{clock}ITEM: TIMESTEP\n{step}\nITEM: NUMBER OF ATOMS\n{len(table)}\n"
        f"ITEM: BOX BOUNDS pp pp pp\n0 8\n0 8\n0 8\nITEM: ATOMS id element {columns}\n"
    ) + "".join(rows)


def timed_frames(form, timestep):
    """100 steps apart, with a clock that had run before the steps were reset."""
    for step in range(0, 400, 100):
        x, time = 1 + step / 1000, timestep * (5000 + step)
        if form == "dump":
            yield dump(step, "x y z", [[x, 1, 1], [4, 4, 4]], time)
        else:
            yield f"2\n{form.format(step, time)}\nAr {x} 1 1\nAr 4 4 4\n"


FORMS = ["dump", " Atoms. Timestep: {} Time: {:f}", 'Timestep={} Time={:g} pbc="T T T"']


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("timestep", "step_fs"), [(0.25, 0.25), (2, 2), (1e-4, 0.1), (0.02, 20)])
def test_the_length_of_a_step_shows_the_unit_of_time(tmp_path, read, form, timestep, step_fs):
    (path := tmp_path / "run").write_text("".join(timed_frames(form, timestep)))
    for options in ({}, {"timestep": f"{100 * step_fs}fs"}):
        frames, notes = read(path, **options)
        assert np.diff([x.info["time_fs"] for x in frames]) == pytest.approx(100 * step_fs)
        assert ("`real`" in notes) is (timestep == step_fs)


def test_files_of_one_frame_each_are_not_given_a_step_of_picoseconds(tmp_path, read):
    paths = [tmp_path / f"{number}.dump" for number in range(4)]
    for path, text in zip(paths, timed_frames("dump", 2), strict=True):
        path.write_text(text)
    with pytest.raises(InputError, match=r"2000 fs\. Give --units real"):
        read(*paths)
    frames, _ = read(*paths, units="real")
    assert np.diff([x.info["time_fs"] for x in frames]) == pytest.approx(200)


@pytest.fixture
def walked(tmp_path, analysed):
    """A walk whose steps are too long to follow in the cell, dumped with these columns."""
    walk = np.cumsum(np.random.default_rng(0).normal(0, 3, (30, 6, 3)), axis=0)
    images, wrapped = np.divmod(walk, SIDE)
    parts = {"x y z": wrapped, "xs ys zs": wrapped / SIDE, "xu yu zu": walk, "ix iy iz": images}

    def walked(*names):
        tables = np.concatenate([parts[name] for name in names], axis=2)
        text = "".join(dump(1000 * n, " ".join(names), table) for n, table in enumerate(tables))
        (tmp_path / "walk.dump").write_text(text)
        return analysed(tmp_path / "walk.dump", timestep="2ps", unwrapped=True)

    return walked


@pytest.mark.parametrize(
    "names", [("x y z", "xu yu zu"), ("x y z", "ix iy iz"), ("xs ys zs", "ix iy iz")]
)
def test_unwrapped_takes_the_unwrapped_columns_or_the_image_flags(walked, names):
    found = walked(*names)
    assert found["diffusion_cm2_s"] == pytest.approx(walked("xu yu zu")["diffusion_cm2_s"])
    assert "--unwrapped" not in " ".join(found["warnings"])


def test_unwrapped_is_warned_of_if_the_dump_has_only_wrapped_positions(walked):
    assert "--unwrapped gives a wrong diffusion" in " ".join(walked("x y z")["warnings"])
