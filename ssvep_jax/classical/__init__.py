"""Classical SSVEP decoders, each a pair of pure functions: `METHODS[name].fit` and `.score`."""

from ssvep_jax.classical import cca, corrca, oacca, spectral, tdca, trca
from ssvep_jax.classical.adaptive import Adaptive
from ssvep_jax.classical.checks import check
from ssvep_jax.classical.matched.ensemble import MATCHED_ENSEMBLE
from ssvep_jax.classical.matched.filter import MATCHED_FILTER
from ssvep_jax.classical.matched.self_calibrating import SELF_CALIBRATING
from ssvep_jax.classical.method import Classical
from ssvep_jax.moved import moved_attributes

METHODS: dict[str, Classical] = {
    method.name: method
    for method in (
        spectral.PSDA,
        spectral.MEC,
        cca.CCA,
        cca.FBCCA,
        cca.COMBINED_CCA,
        cca.ITCCA,
        cca.EXTENDED_CCA,
        cca.M_EXTENDED_CCA,
        corrca.CORRCA,
        corrca.HFCORRCA,
        corrca.TSCORRCA,
        trca.TRCA,
        trca.ETRCA,
        trca.MS_ETRCA,
        tdca.TDCA,
        MATCHED_FILTER,
        MATCHED_ENSEMBLE,
    )
}

ADAPTIVE: dict[str, Adaptive] = {method.name: method for method in (oacca.OACCA, SELF_CALIBRATING)}
"""The decoders that go on learning from unlabelled windows."""

__all__ = ["METHODS", "Classical", "check"]

__getattr__ = moved_attributes(__name__)
