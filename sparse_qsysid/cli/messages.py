"""Warnings and errors in the command's own words. This module loads no numerical library."""

from __future__ import annotations

import re

# The first that fits is used, so the longer forms come first.
_PHRASES = {
    r" \(\w+=[\w ]* in Python\)": "",
    r" outliers_ marks them\.": "",
    r"fit_intercept=False": "--no-intercept",
    r"Use refine=True": "Leave out --no-refine",
    r"use refine=True": "leave out --no-refine",
    r"with refine=True": "without --no-refine",
    r"refine=False": "--no-refine",
    r"pole_region(=\S*)?": "--max-radius",
    r"linearize\(at\)": "--at",
    r"max_iter=": "",
    r"[Rr]aise max_iter, or ": "To avoid that, ",
    r"(?<=Raise )epsilon": "--epsilon",
}
_PARAMETERS = re.compile(
    r"(?<![\w'\"./-])(?:"
    r"(?P<name>epsilon|delay|disturbance|rest|curves|integrator|hold|time|run|missing|names|values)="
    r"|(?P<long>max_order|outlier_fraction|grid_size|max_gap|sample_time|time_unit|max_jump"
    r"|max_sensitivity)\b=?)(?P<value>True|\d)?"
)


def with_flags(message: str) -> str:
    """With each Python parameter that it names replaced by its flag."""
    for phrase, replacement in _PHRASES.items():
        message = re.sub(phrase, replacement, message)
    return _PARAMETERS.sub(_flag, message)


def _flag(match: re.Match[str]) -> str:
    value = match["value"] if match["value"] not in (None, "True") else ""
    return f"--{(match['name'] or match['long']).replace('_', '-')} {value}".rstrip()
