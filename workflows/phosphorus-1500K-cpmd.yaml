# The Car-Parrinello protocol of L. M. Ghiringhelli, PhD thesis, Amsterdam, 2006, chapter 4, where
# the molecular fluid became a network at 6.25 GPa. PP_LIBRARY_PATH must hold the Martins-Troullier
# file, which CPMD-code/Regtests has. See the cost with `check` first.
format: 1
name: phosphorus-1500K-cpmd
description: The published Car-Parrinello isotherm. 64 P atoms from 2.2 to 7 GPa, and back to 1 GPa.
structure: {builder: p4-liquid, atoms: 64, cell: fcc, density: 1.56 g/cm3}
engine:
  name: cpmd
  method: cp
  xc: blyp
  pseudopotentials: {P: {file: P_MT_BLYP.psp, lmax: d}}
  cutoff: 25 Ry
  npt_cutoff: 35 Ry
  step_height: 40 Ry
  step_width: 6 Ry
  cell_mass_ratio: 0.2387  # 3 / 4π
  chain_length: 4
  electron_mass: 1000 a.u.
  electron_frequency: 15000 cm-1
  empty_states: 100
  # The thesis's electron target, 0.035, is in hartree. Blöchl and Parrinello's formula gives it.
dynamics:
  timestep: 5 a.u.
  thermostat_time: 300 cm-1
  melt: 5 ps
  equilibration: 0.5 ps
  production: 3.5 ps
ladders:
  - name: compress
    temperature: 1500 K
    pressure: {from: 2.2 GPa, to: 7 GPa, step: 0.2 GPa}
  - name: release
    after: compress
    pressure: {from: 6.5 GPa, to: 1 GPa, step: 0.5 GPa}
