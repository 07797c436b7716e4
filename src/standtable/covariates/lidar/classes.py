"""The classes of points, in words."""

from collections.abc import Mapping

_NAMES = {
    0: "never classified",
    1: "unassigned",
    2: "ground",
    3: "low vegetation",
    4: "medium vegetation",
    5: "high vegetation",
    6: "building",
    7: "low noise",
    8: "ground key point",
    9: "water",
    10: "rail",
    11: "road",
    12: "overlap",
    13: "guard wire",
    14: "conductor wire",
    15: "tower",
    16: "wire connector",
    17: "bridge",
    18: "high noise",
    19: "overhead structure",
    20: "ignored ground",
    21: "snow",
    22: "temporal exclusion",
}
_RARE = (13, 14, 15, 16, 17, 19)
_MOST_OF_A_RARE_CLASS = 0.1


def class_counts(counts: Mapping[int, int]) -> str:
    return "; ".join(
        f"{count:,} in {code} ({_NAMES.get(code, 'no standard class')})"
        for code, count in sorted(counts.items())
    )


def dropped_doubt(dropped: Mapping[int, int], points: int) -> list[str]:
    """Before LAS 1.4 these codes were free, and some providers gave them to trees."""
    return [
        f"Class {code} ({_NAMES[code]}) is left out, and holds {dropped[code] / points:.0%} of "
        "the points. If the provider used it for vegetation, take it out of lidar.drop_classes."
        for code in _RARE
        if dropped.get(code, 0) > _MOST_OF_A_RARE_CLASS * points
    ]
