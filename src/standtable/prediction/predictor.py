"""The one way from a fit to its predictor, which cells, stands and plots all take."""

from collections.abc import Iterator

from standtable.models.fit import Fit
from standtable.models.predictor import Predictor


def predictor_of(
    fit: Fit, seed: int, year: float | None = None, since: float | None = None
) -> Predictor:
    """A fit to visits predicts for `year`: by default its flight's, or else its last visit's.

    With `since`, the draws pair with those of the predictor for that earlier year.
    """
    design = fit.design
    if "year" not in design:
        return fit.form.predictor(fit, seed)
    year = year or design.attrs.get("flight_year") or design["year"].values.max()
    return fit.form.predictor(fit, seed, float(year), since)


def blocks_of(predictor: Predictor, places: int) -> Iterator[slice]:
    """As many of that number of places at a time as the predictor takes."""
    step = predictor.block_size
    return (slice(start, min(start + step, places)) for start in range(0, places, step))
