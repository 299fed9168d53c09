# The negative control: learn liquid carbon from nothing, and run the 6000 K isotherm, on which DFT
# has shown no transition. Needs the lammps extra; run it with --workers 2. The tolerances are
# about phosphorus's in units of kT and the bond length.
format: 1
name: carbon-learn
description: A surrogate learns BP86 carbon from nothing. 64 atoms at 6000 K, 1.75 to 4 g/cm3 and back.
structure: {builder: carbon-liquid, atoms: 64}
engine: {name: pyscf, xc: bp86, scf_tolerance: 3.0e-3}
dynamics: {timestep: 0.5 fs, melt: 0.2 ps, equilibration: 0.5 ps, production: 2 ps, levels_interval: 2 ps}
learn:
  budget: 1 h
  label_interval: 0.3 ps
  force_tolerance: 1.2 eV/A
  pressure_tolerance: 3 GPa
  explore:
    - name: tiny
      atoms: 16
      temperature: 6000 K
      density: {from: 1.6 g/cm3, to: 4.2 g/cm3, step: 0.325 g/cm3}
      equilibration: 0
      production: 0.75 ps
    - name: half
      atoms: 32
      temperature: 6000 K
      density: {from: 4.1 g/cm3, to: 1.7 g/cm3, step: 0.2 g/cm3}
      equilibration: 0
      production: 1.5 ps
ladders:
  - name: compress
    temperature: 6000 K
    density: {from: 1.75 g/cm3, to: 4 g/cm3, step: 0.25 g/cm3}
  - name: expand
    after: compress
    density: {from: 3.5 g/cm3, to: 2 g/cm3, step: 0.5 g/cm3}
