"""What the reader of a summary should know about scale terms, offsets and smooths."""

from mctmstat.core.errors import listing
from mctmstat.inputs.formulas.splines import MOST_KNOTS
from mctmstat.model.margins.count import CountMargin
from mctmstat.model.margins.margin import Margin
from mctmstat.model.model import Model
from mctmstat.results.fitting.record import FitRecord

FAR_ORIGIN = 10  # in twice the logarithm of the scale factor
CRAMPED = 0.9  # the share of its coefficients from which a curve wants more knots
LEAST_CRAMPED_SIZE = 12  # a smaller curve has a knot at each value, or as many as the user chose


def term_notes(fit: FitRecord) -> list[str]:
    model = fit.model
    notes = _mixed_forms(model)
    for margin, place in zip(model.margins, model.slices, strict=True):
        if margin.scale:
            notes += _scale_origin(fit, margin, place)
    return notes + _count_offsets(model) + _cramped_curves(model)


def _count_offsets(model: Model) -> list[str]:
    names = [margin.name for margin in model.margins if isinstance(margin, CountMargin) and margin.offset]
    if not names:
        return []
    return [
        f"An offset shifts the transformed {listing(names)}, and does not multiply the mean as in Poisson "
        "regression. For an exposure, use log(exposure) as an ordinary term, or the other effects are biased."
    ]


def _mixed_forms(model: Model) -> list[str]:
    with_both = [margin for margin in model.margins if margin.scale and (margin.shift or margin.offset)]
    names = [margin.name for margin in with_both if not margin.scale_shift]
    if not names:
        return []
    return [
        f"The scale of {listing(names)} multiplies theta and not the shift, so the origin of each shift "
        "covariate is part of the model: age and year of birth would give different answers. "
        "The default, scale_shift=True, gives the location-scale model, which no origin affects."
    ]


def _scale_origin(fit: FitRecord, margin: Margin, place: slice) -> list[str]:
    assert margin.scale
    if margin.scale_shift and margin.offset:
        return [
            f"The scale of {margin.name!r} multiplies its offset too, whose coefficient is 1 only where the "
            "scale covariates are zero. So their origin is part of the model: choose it, as with center()."
        ]
    centre = margin.scale.white_centre
    is_far = abs(fit.params[place][margin.gamma] @ centre) > FAR_ORIGIN
    if not is_far or margin.scale.curves:
        return []
    unreadable = "thetas and betas" if margin.scale_shift else "thetas"
    return [
        f"The {unreadable} of {margin.name!r} belong to scale covariates of zero, far from the data. "
        f"Predictions and tests are unharmed, but for readable {unreadable} use center() in scale."
    ]


def _cramped_curves(model: Model) -> list[str]:
    cramped = []
    for curve in model.curves:
        is_large = len(curve.curve.columns) >= LEAST_CRAMPED_SIZE
        if is_large and model.smoothness_of(curve).edf > CRAMPED * curve.places.size:
            cramped.append(curve)
    if not cramped:
        return []
    sizes = [(len(curve.curve.splines) + 2) ** (1 / len(curve.curve.splines.shares)) for curve in cramped]
    knots = min(2 * round(max(sizes)), MOST_KNOTS)
    return [
        f"{listing(curve.name for curve in cramped)} uses nearly all the freedom that its knots give, so the "
        f"true curve may be rougher than its band shows. Unless each value has a knot already, give the "
        f"smooth k={knots}."
    ]
