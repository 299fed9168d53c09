# The Car-Parrinello protocol of L. M. Ghiringhelli, PhD thesis, Amsterdam, 2006, chapter 9, which
# found no van der Waals loop. It states no electron mass or timestep, so those are the defaults.
# PP_LIBRARY_PATH must hold the Martins-Troullier file, which CPMD-code/Regtests has. See the cost
# with `check` first.
format: 1
name: carbon-6000K-cpmd
description: The published Car-Parrinello isotherm. 128 C atoms from 1.73 to 3.99 g/cm3, and back.
structure: {builder: carbon-liquid, atoms: 128, cell: cubic}
engine:
  name: cpmd
  method: cp
  xc: bp86
  pseudopotentials: {C: {file: C_MT_BP.psp, lmax: p}}
  cutoff: 35 Ry
  pulay_cutoff: 120 Ry
  scf_tolerance: 2e-4  # without a gap the orbitals converge very slowly; see docs/cpmd-engine.md
  electron_frequency: 15000 cm-1
  # The thesis's electron target, 0.25, is in hartree and for 128 atoms. Blöchl and Parrinello's
  # formula, which is the default, gives about that, and scales with the cell.
dynamics: {melt: 1 ps, equilibration: 0.5 ps, production: 5 ps}
ladders:
  - name: compress
    temperature: 6000 K
    density: {from: 1.73 g/cm3, to: 3.99 g/cm3, step: 0.226 g/cm3}
  - name: expand
    after: compress
    density: {from: 3.764 g/cm3, to: 1.73 g/cm3, step: 0.226 g/cm3}
