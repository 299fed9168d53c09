"""The axes that a ladder's figures share, by name."""

from aimd_flows.views.figures.model import Axis

_FRACTION = (-0.08, 1.08)  # with room for the markers at 0 and 1
AXES = {
    axis.name: axis
    for axis in (
        Axis("time", "ps"),
        Axis("temperature", "K"),
        Axis("pressure", "GPa"),
        Axis("density", "g_cm3"),
        Axis("enthalpy", "eV_per_atom"),
        Axis("gap", "eV", never_negative=True),
        Axis("p4_fraction", label="P₄ fraction", never_negative=True, limits=_FRACTION),
        Axis("coordination", never_negative=True),
        Axis("crystallinity", never_negative=True, limits=_FRACTION),
    )
}
#: A compound's mean, such as 2.667 in GeO2, is no element's own. Its figure says so on its face.
COMPOUND_COORDINATION = Axis(
    "coordination", label="Mean coordination, all elements", never_negative=True
)
