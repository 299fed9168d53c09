"""The one-rung campaign that describes a CPMD run which a person set up."""

from aimd_flows.engines.cpmd.finished import FinishedRun
from aimd_flows.engines.cpmd.input_reader import MDInput
from aimd_flows.errors import InputError
from aimd_flows.spec.campaign import CampaignSpec, DynamicsSpec, LadderSpec, StructureSpec
from aimd_flows.spec.units import Duration
from aimd_flows.structures import density_g_cm3

_DISCARDED_SHARE = 0.2  # as in a campaign's default of 1 ps before 4 ps


def describe_run(
    name: str, file: str, md: MDInput, run: FinishedRun, equilibration: Duration | None
) -> CampaignSpec:
    steps = run.last_step
    discarded = int(_DISCARDED_SHARE * steps)
    if equilibration is not None:
        discarded = equilibration.steps(md.timestep_fs)
    if discarded >= steps:
        raise InputError(
            f"--equilibration: the run has only {steps} steps ({steps * md.timestep_fs / 1000:.3g} "
            "ps). Leave out fewer."
        )
    density = float(f"{density_g_cm3(md.atoms):.6g}")
    held = md.temperature_K is not None
    if md.pressure_GPa is None:
        ensemble, pressures, densities = "nvt" if held else "nve", [], [density]
    else:
        ensemble, pressures, densities = "npt" if held else "nph", [md.pressure_GPa], []
    # With no thermostat the rung is named by the temperature with which it began.
    temperature_K = md.temperature_K or round(run.columns["temperature_K"][0])
    sampling = {
        "thermostat": md.thermostat,
        "inexact": md.inexact or run.soundness.inexact(discarded),
    }
    return CampaignSpec(
        name=name,
        description=f"Imported from a CPMD run of {file}.",
        seed=0,
        replicas=1,
        structure=StructureSpec(
            builder=None,
            atoms=len(md.atoms),
            elements=sorted(set(md.atoms.symbols)),
            cell=None,
            density_g_cm3=density,
            file=file,
            content=None,
        ),
        engine={
            "name": "cpmd",
            "method": md.method,
            "xc": md.functional,
            "cutoff_Ry": md.cutoff_Ry,
            "pseudopotentials": md.pseudopotentials,
        }
        | md.model
        | {key: value for key, value in sampling.items() if value},
        dynamics=DynamicsSpec(
            timestep_fs=md.timestep_fs,
            melt_steps=0,
            melt_temperature_K=None,
            # Zero: whatever the input chose, which need not be the same throughout.
            thermostat_time_fs=0.0,
            barostat_time_fs=0.0,
            frame_interval_steps=0,
            levels_interval_steps=0,
        ),
        ladders=[
            LadderSpec(
                name="imported",
                after_ladder=None,
                after_index=None,
                ensemble=ensemble,
                temperature_K=[temperature_K],
                pressure_GPa=pressures,
                density_g_cm3=densities,
                equilibration_steps=discarded,
                production_steps=steps - discarded,
            )
        ],
    )
