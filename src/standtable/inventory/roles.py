"""What a column holds, as far as its name tells."""

import re
from collections.abc import Sequence

LIVE_WORDS = ("live", "alive", "living", "l")
YES_WORDS = ("true", "t", "yes", "y", "1", "x", "vrai", "oui", "wahr", "ja")

_UNIT = "(cm|mm|m|in|inch|inches)?"
_NUMBER = "(id|no|nr|num|number|tag)"
_GIRTH = f"(stem|tree)?(girth|gbh|cbh|circ|circumference|circonf[eé]rence|umfang|cap|c130?){_UNIT}"
_WHEN = "(meas|measure|measured|measurement|inv|inventory|survey|visit|census|sample|cruise|exact)"
_DEATH = "(is)?dead|snag|mortality"
# Each role's column names, the likeliest first, in lower case and without punctuation.
_ROLES = {
    "id": (
        "plot(id|no|nr|num|number|name|code)?|idplot",
        "quadrat|placette|parcela|pid|point(id)?",
    ),
    "own_id": ("id|name",),
    "x": ("x(m|ft|coord|utm)?|coordx|utm(x|e)|east(ing)?(m|ft)?", "lon|long|lng|longitude"),
    "y": ("y(m|ft|coord|utm)?|coordy|utm(y|n)|north(ing)?(m|ft)?", "lat|latitude"),
    "zone": ("(utm|mga|gk)zone?|zoneutm|epsg(code)?|srid|crs|fuseau|huso",),
    "species": ("species(code)?|spp?(code)?|spcd", "spec|taxon|essence|baumart|especie"),
    "dbh": (f"dbh{_UNIT}", f"(dia|diam|diameter|d130?|bhd|dap|dhp){_UNIT}", _GIRTH),
    "girth": (_GIRTH, ".*(girth|circumf|gbh).*"),
    "height": (
        "(tree|tot|total|actual)?(height|hgt|ht)(m|dm|cm|ft|feet)?",
        "(h|hauteur|h[oö]e?he|altura)(m|dm|ft)?",
    ),
    "year": (
        f"{_WHEN}?(year|yr)|year{_WHEN}|ann[eé]e|jahr|a[nñ]o",
        f"{_WHEN}?date|date{_WHEN}|fecha",
    ),
    "count": (
        "(tree|stem)?count|tally|(n|no|num|number)(of)?(trees|stems)",
        "n|stems|trees|freq(uency)?|anzahl|effectif",
    ),
    "status": (
        "(tree|stem|plant|plot|df|live|life|vital)?status(cd|code)?",
        f"(is)?a?live|livedead|deadalive|vitality|[eé]tat|zustand|estado|{_DEATH}",
    ),
    "death": (_DEATH,),
    "tree_id": (f"(tree|individual){_NUMBER}?|tag{_NUMBER}?|idtree|baum{_NUMBER}|arbre",),
    "stem_id": (f"(stem|bole){_NUMBER}|stem|tempstemid",),
    "subplot": (f"subp(lot)?{_NUMBER}?",),
    "holdout": ("holdout",),
    "cluster": ("cluster(id)?",),
    "stand": ("stand(id|no|name)?", "unit(id)?|compartment", "id|name"),
    "radius_m": ("(plot)?radiusm",),
    "radius_ft": ("(plot)?radiusft",),
    "area_ha": ("(plot)?(area|size)ha",),
    "area_m2": ("(plot)?(area|size)(m2|m²|sqm)",),
    "area_acre": ("(plot)?(area|size)ac(res?)?",),
    "baf_m2_ha": ("bafm2ha",),
    "baf_ft2_acre": ("bafft2ac(re)?",),
}


def _matches(pattern: str, column: str) -> bool:
    return bool(re.fullmatch(pattern, re.sub(r"[\W_]", "", column.casefold())))


def has_role(column: str, *roles: str) -> bool:
    """
    >>> has_role("Meas. year", "year"), has_role("planting_year", "year")
    (True, False)
    """
    return any(_matches(pattern, column) for role in roles for pattern in _ROLES[role])


def find_roles(header: Sequence[str]) -> dict[str, str]:
    """The likeliest column for each role that has one."""
    roles: dict[str, str] = {}
    for role, patterns in _ROLES.items():
        for pattern in patterns:
            for column in header:
                if _matches(pattern, column):
                    roles.setdefault(role, column)
    return roles
