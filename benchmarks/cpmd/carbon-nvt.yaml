# A short ladder of metallic carbon, with the Pulay correction.
name: carbon-nvt
structure: {builder: carbon-liquid, atoms: 8}
engine: {name: cpmd, method: free-energy, xc: bp86, pseudopotentials: {C: C_MT_BP.psp}}
dynamics: {equilibration: 10 steps, production: 30 steps, levels_interval: 10 steps}
ladders:
  - {temperature: 6000 K, density: [2.6 g/cm3, 2.8 g/cm3, 3.0 g/cm3]}
