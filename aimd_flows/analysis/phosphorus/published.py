"""Phosphorus as others found it, to be drawn beside our own results. Nothing is fitted to these."""

#: L. M. Ghiringhelli, On the nature of phase transitions in covalent liquids, PhD thesis,
#: University of Amsterdam, 2006, chapters 4 and 5: the first pressure (GPa) and temperature (K) at
#: which the molecular fluid transformed.
STABILITY_LIMITS = [(6.25, 1500), (2.0, 2500), (1.5, 2700), (1.0, 3100), (0.5, 3500)]
#: As quoted there.
EXPERIMENT = 1.0, 1300
#: Its table 5.1. By temperature: pressures (GPa) with densities (g/cm3), of the molecular fluid
#: and the network.
DENSITIES = {
    1500: [(1.0, 1.26), (2.2, 1.56), (6.25, 2.30), (6.25, 2.70)],
    2000: [(1.0, 1.17), (2.0, 1.45)],
    2500: [(0.5, 0.86), (1.0, 1.11), (1.5, 1.28), (2.0, 1.43)]
    + [(0.5, 0.81), (1.0, 1.28), (1.5, 1.66), (2.0, 1.88)],
    2700: [(0.5, 0.83), (1.0, 1.08), (1.5, 1.25), (2.0, 1.42), (1.5, 1.58), (2.0, 1.81)],
    3000: [(0.5, 0.83), (1.0, 1.04), (0.5, 0.85)],
    3100: [(1.0, 1.04), (1.0, 1.07)],
    3500: [(0.5, 0.75)],
}
#: Points of the transition that were measured: GPa, K, and the source.
MEASURED = [
    (1.0, 1273, "Katayama et al., Nature 403, 170 (2000)"),
    (0.3, 2470, "Monaco et al., Phys. Rev. Lett. 90, 255701 (2003)"),
]
#: By DFT: its ranges in GPa and in K, and the source.
CRITICAL_POINT = (0.15, 0.20), (3000, 3500), "Zhao et al., J. Chem. Phys. 147, 204501 (2017)"
