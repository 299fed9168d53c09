"""The functionals, by libxc's names and those of their GTH tables."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Functional:
    libxc: str
    pseudo: str
    uses_gradient: bool = True


FUNCTIONALS = {
    # Teter's Padé form is the LDA for which the GTH tables were fitted.
    "lda": Functional("LDA_XC_TETER93", "gth-pade", uses_gradient=False),
    "blyp": Functional("GGA_X_B88,GGA_C_LYP", "gth-blyp"),
    "bp86": Functional("GGA_X_B88,GGA_C_P86", "gth-bp"),
    "pbe": Functional("GGA_X_PBE,GGA_C_PBE", "gth-pbe"),
}
