"""The keywords that bear on an imported run, in the order in which CPMD 4.3 tries them.

The order is that of its control_utils and sysin_utils. The rest set solvers, starts and printing.
"""

CONTROL = {
    "unreadable": "BICANONICAL ENSEMBLE|CDFT|XFMQC|SURFACE HOPPING|PATH SAMPLING|PATH INTEGRAL"
    "|PATH INTEGRALS|QMMM|MIMIC|INTERFACE|USE_MTS",
    "dynamics": "MOLECULAR DYNAMICS",
    "variable cell": "PARRINELLO RAHMAN|PARRINELLO-RAHMAN",
    "free energy": "FREE ENERGY|FREE-ENERGY",
    "langevin": "LANGEVIN",
    "spin": "LSD|LSDA|LOCAL SPIN",
    "diagonalisation": "LANCZOS DIAGONALIZATION|DAVIDSON DIAGONALIZATION",
    "extrapolation": "EXTRAPOLATE WFN",
    "restart": "RESTART",
    "quench": "QUENCH",
    "timestep": "TIMESTEP",
    "electron temperature": "TEMPERATURE ELECTRON|TEMPERATURE ELECTRONS",
    "temperature": "TEMPERATURE",
    "rescale": "RESCALE VELOCITIES",
    "still centre": "SUBTRACT COMVEL",
    "tempcontrol": "TEMPCONTROL IONS",
    "berendsen": "BERENDSEN IONS",
    "nose": "NOSE IONS",
    "annealing": "ANNEAL|ANNEALING|DAMPING|DAMP",
    "trajectory": "TRAJECTORY|TRAJ",
    "dispersion": "VDW CORRECTION|VDW WANNIER|DCACP",
    "model": "ROKS|TDDFT|SSIC|EXTERNAL POTENTIAL|GAUGEPULSE|GAUGEFIELD|BROKEN",
}
SYSTEM = {
    "symmetry check": "CHECK SYMMETRY",
    "symmetry": "SYMMETRY",
    "other cell": "CELL REFERENCE|CELL CLASSIC",
    "isotropic": "CELL ISOTROPIC",
    "z only": "CELL ZFLEXIBLE",
    "cell": "CELL",
    "charge": "CHARGE",
    "multiplicity": "MULTIPLICITY|NSUP",
    "model": "LOW-SPIN EXCITATION|SPIN EXCITATION|EXTERNAL FIELD|OCCUPATION|BOX WALLS|DUAL"
    "|CUTOFF CONSTANT|CUTOFF HFX|CUTOFF DENSITY",
    "cutoff": "CUTOFF",
    "pressure": "PRESSURE",
    "stress": "STRESS TENSOR",
    "kpoints": "KPOINT|KPOINTS",
    "angstrom": "ANGSTROM|ANGSTROMS",
    "not periodic": "SURFACE|POLYMER|CLUSTER",
}
DFT = {
    "functional": "FUNCTIONAL",
    "parts": "GRADIENT CORRECTION|LDA CORRELATION|HARTREE|HARTREE-FOCK",
    "model": "HUBBARD|SLATER|SCALES|SCALE|HFX_SCALE|HFX_SCALES|SCALED EXCHANGE|SCEX|BECKE BETA"
    "|RANGE SEPARATION|CAM|ATTENUATION|SCREENED EXCHANGE|SMOOTH|SMOOTHING|ACM0|ACM1|ACM3|PHFX"
    "|PXGC|PCGC|PXLDA|PCLDA|PBE_FLEX_KAPPA|PBE_FLEX_MU|PBE_FLEX_BETA|PBE_FLEX_GAMMA"
    "|PBE_FLEX_UEG_CORRELATION",
}
