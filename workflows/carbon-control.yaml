# The negative control on the ready surrogate: the 6000 K isotherm, on which DFT has shown no
# transition. Needs the lammps extra. The tolerances are about phosphorus's in units of kT and the
# bond length.
format: 1
name: carbon-control
description: 64 C atoms on the ready BP86 surrogate at 6000 K, from 1.75 to 4 g/cm3 and back.
structure: {builder: carbon-liquid, atoms: 64}
engine: {name: pyscf, xc: bp86, scf_tolerance: 3.0e-3}
dynamics: {timestep: 0.5 fs, melt: 0.2 ps, equilibration: 0.5 ps, production: 2 ps, levels_interval: 1 ps}
learn:
  budget: 1 h
  potential: carbon
  check_kpts: baldereschi
  force_tolerance: 1.2 eV/A
  pressure_tolerance: 3 GPa
ladders:
  - name: compress
    temperature: 6000 K
    density: {from: 1.75 g/cm3, to: 4 g/cm3, step: 0.25 g/cm3}
  - name: expand
    after: compress
    density: {from: 3.5 g/cm3, to: 2 g/cm3, step: 0.5 g/cm3}
