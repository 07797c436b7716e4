"""What the exports need of a study: species codes, enough draws, and warnings."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from standtable.study.errors import InputError
from standtable.study.schema import Study
from standtable.study.stand_keys import Exports


def species_key(code: str) -> str:
    """Case, spaces and a number's leading zeros do not tell species apart."""
    code = str(code).strip().casefold()
    return code.lstrip("0") if code.isdigit() else code


def species_codes(inventory: xr.Dataset, codes: Mapping[str, Any], key: str) -> list[Any]:
    """Each stem's code: its species', or else its group's. Without `codes`, the tree list's own."""
    species = inventory["stem_species"].values.tolist()
    groups = inventory["group"].values[inventory["stem_group"].values].tolist()
    if not codes:
        return species
    by_key = {species_key(name): code for name, code in codes.items()}
    found = [
        by_key.get(species_key(own), codes.get(group))
        for own, group in zip(species, groups, strict=True)
    ]
    if missing := sorted({own for own, code in zip(species, found, strict=True) if code is None}):
        raise InputError(
            f"{key}: there is no entry for the species {', '.join(missing)}. Add them, or add "
            "their group's name to stand for all its other species."
        )
    return found


def check_export_draws(study: Study) -> None:
    if study.exports and study.exports.draws > study.mcmc.prediction_draws:
        raise InputError(
            f"exports.draws: {study.exports.draws} is more than the {study.mcmc.prediction_draws} "
            "of mcmc.prediction_draws. Lower the one, or raise the other."
        )


def export_warnings(exports: Exports, inventory: xr.Dataset) -> list[str]:
    """What a modeller must know before running these files."""
    smallest, largest = inventory["dbh_min_cm"].values[0], inventory["dbh_max_cm"].values[-1]
    warnings = [
        f"The exports hold no stems under {smallest:g} cm ({smallest / 2.54:.3g} in). Add the "
        "saplings or regeneration in the growth model, or it will project too little ingrowth."
    ]
    if largest < float("inf"):
        warnings.append(f"Nor do they hold stems of {largest:g} cm and over: set classes.open_top.")
    if exports.fvs and not exports.fvs.species:
        warnings.append(
            "FVS gets the tree list's own species codes, and takes any that it does not know as "
            "an 'other' species. Set exports.fvs.species to choose."
        )
    if exports.ed2:
        warnings.append("ED2's patch age and soil pools come from exports.ed2, not from the plots.")
    return warnings
