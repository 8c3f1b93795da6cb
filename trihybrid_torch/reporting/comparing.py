"""`compare`: from a user's designs and sweep to a `Comparison`."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from trihybrid_torch.errors import InputError
from trihybrid_torch.estimation import Pilots
from trihybrid_torch.precoding import Sensing
from trihybrid_torch.precoding.solution import Solution
from trihybrid_torch.reporting.comparison import NET_RATE, RATE, Comparison
from trihybrid_torch.reporting.like_for_like import warn_of_unequal_resources
from trihybrid_torch.reporting.rates import Rates, data_share, rates_of_trial
from trihybrid_torch.trials import Design, naming_design, run_designs
from trihybrid_torch.trials.scoring import SCORING, SENT, SOLVING, has_precoder, sent_by


def compare(
    h: Any,
    designs: Mapping[str, Any] | Sequence[Any],
    *,
    reference: str | None = None,
    over: Mapping[str, Iterable[Any]] | None = None,
    **settings: Any,
) -> Comparison:
    """Solve or score several designs on the same realisations.

    Args:
        h: The channel, as for `solve`. Its batch axes are the realisations.
        designs: By name; in a list, solvers give their own names. A design is one of:

            - a solver's name, or your own solver;
            - a `Solution` or a precoder `f`, which is scored as it is;
            - a dict of keywords of `solve` or of `evaluate`, which replace `h`, `settings` and
              `over` for this design. Its key "solution" takes a `Solution`;
            - a list with one of these for each value of `over`.
        reference: The name of the design that the differences are to, by default the first.
        over: One setting with its values, such as {"power_dbm": [0, 10, 20]}. A field of
            `pilots` or `sensing` is named as in "pilots.symbols".
        settings: Keywords of `solve` for all designs.

    Returns:
        Each design's rates in bit/s/Hz, net of any pilots, and the solutions that were made.

    Example:
        >>> from trihybrid_torch.channels import iid_channel
        >>> h = iid_channel(users=2, cells=8)
        >>> comparison = compare(h, ["mrt", "zf"], antenna="fixed", over={"snr_db": [0, 20]})
        >>> row = comparison.rows()[-1]
        >>> row["design"], row["snr_db"], row["difference"] > row["difference_margin"]
        ('zf', 20, True)
        >>> comparison.solution("zf", 20).rate.shape
        torch.Size([8])
    """
    given = _by_name(designs)
    reference = checked_reference(reference, list(given))
    setting, values = _swept(over)
    swept = [_keyword_of(name) for name in over or ()]
    _check_keywords([*settings, *swept], SOLVING, "solve")
    if setting in settings:
        raise InputError(f"{setting} is set, and swept by over too: drop one of them.")

    shared = {"h": h, **settings}
    planned = [_design(name, own, shared, setting, values) for name, own in given.items()]
    return compare_designs(planned, reference, setting, values)


def compare_designs(
    designs: Sequence[Design],
    reference: str,
    setting: str | None,
    values: Sequence[Any],
    progress: Callable[[float], object] | None = None,
) -> Comparison:
    """Run designs along a sweep, and collect their rates and solutions.

    Args:
        designs: Each with a name of its own. Their points are the `values`.
        reference: The name of the design that the differences are to.
        setting: The one that is swept, or None.
        values: Those of `setting`, or [None].
        progress: Called with the fraction of the work that is done.
    """
    results: dict[str, dict[Any, Rates]] = {design.name: {} for design in designs}
    solutions: dict[str, dict[Any, Solution]] = {}
    for trial in run_designs(designs, values, measured=True, progress=progress):
        results[trial.name][trial.point] = rates_of_trial(trial)
        if trial.solution is not None:
            solutions.setdefault(trial.name, {})[trial.point] = trial.solution
    warn_of_unequal_resources(results)
    shares = (data_share(x) for points in solutions.values() for x in points.values())
    quantity = NET_RATE if any(np.any(share != 1) for share in shares) else RATE
    return Comparison(results, reference, setting, quantity, solutions)


def checked_reference(reference: Any, names: Sequence[str]) -> str:
    """The one of `names` that a user's `reference` means. None means the first."""
    if reference is None:
        return names[0]
    if str(reference) not in names:
        raise InputError(f"reference is '{reference}'. Choose one of: {', '.join(names)}.")
    return str(reference)


def _design(
    name: str, given: Any, shared: Mapping[str, Any], setting: str | None, values: list[Any]
) -> Design:
    """A user's design, checked before anything is solved."""
    is_list = isinstance(given, list)
    with naming_design(name):
        if is_list and len(given) != len(values):
            raise InputError(
                f"it is a list of {len(given)}, and over has {len(values)} value(s): give one "
                "design for each value, or one for all. A precoder is an array."
            )
        each = given if is_list else [given] * len(values)
        own = {value: _keywords(design) for value, design in zip(values, each, strict=True)}

    def keywords_at(value: Any) -> dict[str, Any]:
        if setting and _keyword_of(setting) != setting:
            return _with_field({**shared, **own[value]}, setting, value)
        swept = {setting: value} if setting else {}
        return {**shared, **swept, **own[value]}

    return Design(name, keywords_at, constant=not is_list and setting in own[values[0]])


def _keyword_of(setting: str) -> str:
    """The keyword of `solve` that holds a swept `setting`."""
    keyword = str(setting).partition(".")[0]
    return keyword if keyword in ("pilots", "sensing") else setting


def _with_field(keywords: dict[str, Any], setting: str, value: Any) -> dict[str, Any]:
    """`keywords` with one field of their pilots or sensing set. A design with None stays so."""
    keyword, _, name = setting.partition(".")
    options = keywords.get(keyword, {})
    given = vars(options) if isinstance(options, Pilots | Sensing) else options
    if not isinstance(given, Mapping):
        return keywords  # If it is not None, `solve` says what is wrong with it.
    return keywords | {keyword: {**given, name: value}}


def _by_name(designs: Any) -> dict[str, Any]:
    if isinstance(designs, Mapping):
        names = [str(name) for name in designs]
        designs = list(designs.values())
    elif isinstance(designs, list | tuple):
        names = [x if isinstance(x, str) else getattr(x, "__name__", "") for x in designs]
    else:
        names = []
    if not names or not all(names) or len(set(names)) < len(names):
        raise InputError(
            'Give each design a name of its own, as in {"mine": my_solver, "baseline": "zf"}.'
        )
    return dict(zip(names, designs, strict=True))


def _swept(over: Any) -> tuple[str | None, list[Any]]:
    """The setting of `over`, and its values, with lists as tuples so that they can be keys."""
    if over is None:
        return None, [None]
    if isinstance(over, Mapping) and len(over) == 1:
        ((setting, values),) = over.items()
        if hasattr(values, "tolist"):
            values = values.tolist()
        if isinstance(values, Iterable) and not isinstance(values, str):
            values = [tuple(value) if isinstance(value, list) else value for value in values]
            if values and len(set(values)) == len(values):
                return setting, values
    raise InputError('Give over one setting with distinct values, as in {"power_dbm": [0, 10]}.')


def _keywords(design: Any) -> dict[str, Any]:
    """Any of the forms of one design, as keywords of `solve` or of `evaluate_stages`."""
    if isinstance(design, str) or callable(design):
        return {"solver": design}
    if isinstance(design, Solution):
        return sent_by(design)
    if design is None:  # As an array, `evaluate` refuses it by name.
        return {"f": np.asarray(design)}
    if not isinstance(design, Mapping):
        return {"f": design}

    own = {name: value for name, value in design.items() if value is not None or name not in SENT}
    if isinstance(own.get("solution"), Solution):
        own = sent_by(own.pop("solution")) | own
    if has_precoder(own):
        _check_keywords(own, {*SCORING, *SENT}, "evaluate, which scores a given precoder")
    else:
        _check_keywords(own, SOLVING, "solve")
    return own


def _check_keywords(given: Iterable[str], known: Iterable[str], function: str) -> None:
    unknown = sorted(map(str, set(given) - set(known)))
    if unknown:
        raise InputError(f"{unknown[0]} is no keyword of {function}: correct or drop it.")
