# Learn liquid carbon, diamond and graphite from nothing, freeze the potential, and run the negative
# control: the 6000 K isotherm, on which DFT has shown no transition. Needs the lammps extra; run it
# with --workers 2. The tolerances are about phosphorus's in units of kT and the bond length.
format: 1
name: carbon-learn
description: A surrogate learns BP86 carbon from nothing. 64 atoms at 6000 K, 1.75 to 4 g/cm3 and back.
structure: {builder: carbon-liquid, atoms: 64}
engine: {name: pyscf, xc: bp86}
dynamics: {timestep: 0.5 fs, melt: 0.2 ps, equilibration: 0.5 ps, production: 2 ps, levels_interval: 2 ps}
learn: {budget: 3 h, check_kpts: baldereschi, force_tolerance: 1.2 eV/A, pressure_tolerance: 3 GPa}
studies:
  - kind: learn
    name: liquid
    temperature: {from: 3000 K, to: 7000 K}
    density: {from: 1.2 g/cm3, to: 4 g/cm3}
    budget: 65 min
  - kind: learn
    name: diamond
    from: liquid
    structure: {builder: crystal, formula: C, lattice: diamond, a: 3.57 A}
    temperature: {from: 3000 K, to: 7000 K}
    pressure: {from: 1 GPa, to: 100 GPa}
    budget: 18 min
  - kind: learn
    name: graphite
    from: diamond
    structure: {builder: crystal, formula: C, lattice: graphite, a: 2.46 A, c: 6.7 A}
    temperature: {from: 3000 K, to: 7000 K}
    pressure: {from: 1 GPa, to: 100 GPa}
    budget: 25 min
  # The pressure is hardest to learn where the liquid is stiff. These cells are graphite's, melted.
  - kind: learn
    name: dense
    from: graphite
    temperature: {from: 4500 K, to: 7000 K}
    density: {from: 3.3 g/cm3, to: 4.1 g/cm3}
    atoms: 32
    budget: 18 min
ladders:
  - name: compress
    temperature: 6000 K
    density: {from: 1.75 g/cm3, to: 4 g/cm3, step: 0.25 g/cm3}
  - name: expand
    after: compress
    density: {from: 3.5 g/cm3, to: 2 g/cm3, step: 0.5 g/cm3}
