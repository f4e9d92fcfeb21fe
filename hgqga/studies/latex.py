"""A comparison's summary as `table.tex`, which needs no package and compiles with pdfLaTeX."""

import math
import re
import unicodedata
from collections.abc import Iterator, Sequence

from hgqga.studies.summary import (
    MARKS,
    Summary,
    budget_warning,
    contender_labels,
    format_to_spread,
    key_to_marks,
)
from hgqga.tables import p_value

_MAX_ALGORITHMS, _MAX_PROBLEMS = 6, 8  # in one table, so that it fits a page
_UNBROKEN = re.compile(r"[^_=]{0,8}[_=]|[^_=]{1,9}")  # parts of a word that fit a column

_SIGNS = {
    **{sign: f"\\{sign}" for sign in "#$%&_{}"},
    **{sign: f"{{{sign}}}" for sign in "[]*-`!?"},  # after \\, or as a ligature
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": "$<$", ">": "$>$", "|": "$|$", '"': r'\texttt{"}', "−": "$-$", "×": r"$\times$"},
    **{"±": r"$\pm$", "–": "--", "—": "---", "’": "'", "ß": r"\ss{}", "ø": r"\o{}", "ł": r"\l{}"},
}
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0308\u030a\u030c\u0327", "`'^~\"rvc", strict=True))
_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"


def format_comparison(summary: Summary, method: str) -> str:
    """Return a comparison as LaTeX: tables of its results, and a table of its statistical tests."""
    subject, *rivals = contender_labels(summary)
    caption = (
        f"The best values. {method} "
        f"{key_to_marks(summary)} It is in bold. {budget_warning(summary)}"
    )
    tables = []
    for some_rivals in _split_evenly(rivals, _MAX_ALGORITHMS - 1):
        for problems in _split_evenly(list(summary["problems"]), _MAX_PROBLEMS):
            tables.append(_results_table(summary, [subject, *some_rivals], problems, caption))
            caption = "The best values, continued."
    return "\n".join([*tables, _tests_table(summary)])


def _split_evenly(items: list[str], max_size: int) -> list[list[str]]:
    size = math.ceil(len(items) / math.ceil(len(items) / max_size))
    return [items[start : start + size] for start in range(0, len(items), size)]


def _results_table(summary: Summary, labels: list[str], problems: list[str], caption: str) -> str:
    """Return a LaTeX table of each problem's mean, SD and median for the labelled algorithms."""

    def rows(name: str) -> Iterator[list[str]]:
        about = summary["winners"][name]
        entries = [summary["problems"][name][label] for label in labels]
        title = f"{_breakable(name)} ($n = {about['variables']}$; {about['better']} is better)"
        yield [rf"\multicolumn{{{1 + len(labels)}}}{{p{{0.7\linewidth}}}}{{{title}}}"]
        is_winner = [label == about["winner"] for label in labels]
        yield [r"\quad mean", *map(_mean, entries, is_winner)]
        yield [r"\quad SD", *(_sd(entry["sd"]) for entry in entries)]
        yield [r"\quad median", *map(_median, entries)]
        for key in "failed", "infeasible":
            if any(entry.get(key) for entry in entries):
                yield [rf"\quad {key}", *(str(entry[key]) for entry in entries)]

    header = ["", *(_label_box(label, 0.72 / len(labels), r"\raggedleft") for label in labels)]
    blocks = [[header], *(list(rows(name)) for name in problems)]
    return _table(caption, "l" + "r" * len(labels), blocks)


def _tests_table(summary: Summary) -> str:
    """Return a LaTeX table of the wins and p-values against each rival, with any mean ranks."""
    subject, friedman = summary["algorithm"], summary.get("friedman")
    test = "Wilcoxon's test on the problems' means"
    if len(summary["problems"]) == 1:
        test = "Mann-Whitney's test on the runs"
    caption = f"{subject} against each rival: the counts of the marks, and {test}."
    header = ["algorithm", "$+/{=}/?/-$", "$p$", "Holm's $p$", "it is"]
    rows = {subject: ["", "", "", ""]} if friedman else {}
    for rival, record in summary["overall"].items():
        counts = "/".join(str(record["verdicts"][verdict]) for verdict in MARKS)
        p_values = _number(record["p_value"]), _number(record["p_holm"])
        rows[rival] = [counts, *p_values, record["verdict"]]
    if friedman:
        caption += (
            f" Then the mean ranks (Friedman's test: {p_value(friedman['p_value'])}), and the test "
            f"of each rival's rank against that of {subject}."
        )
        header += ["mean rank", "Holm's $p$"]
        for label, row in rows.items():
            rank, p = friedman["mean_ranks"][label], friedman["p_holm"].get(label)
            row += [f"{rank:.2f}", _number(p)]
    body = [[_label_box(label, 0.22, r"\raggedright"), *row] for label, row in rows.items()]
    return _table(caption, "lcrrlrr"[: len(header)], [[header], body])


def _table(caption: str, columns: str, blocks: Sequence[Sequence[Sequence[str]]]) -> str:
    """Return a `table*` environment with a rule between `blocks` of rows. `columns` aligns them."""
    lines = [
        r"\begin{table*}[tp]",
        r"\centering",
        rf"\caption{{{_escape(caption)}}}",
        r"\smallskip\scriptsize\setlength{\tabcolsep}{4pt}\renewcommand{\arraystretch}{1.2}",
        rf"\begin{{tabular}}{{{columns}}}",
    ]
    for block in blocks:
        lines += [r"\hline", *(" & ".join(row) + r" \\" for row in block)]
    return "\n".join([*lines, r"\hline", r"\end{tabular}", r"\end{table*}", ""])


# Numbers


def _number(value: float | None, sd: float | None = None) -> str:
    """Format a number down to the second digit of `sd`, or without that to two digits."""
    factor, _, exponent = format_to_spread(value, value if sd is None else sd).partition("e")
    if not factor:
        return "{}--"
    return f"${factor}$e${int(exponent)}$" if exponent else f"${factor}$"


def _mean(entry: Summary, is_winner: bool) -> str:
    """Format an algorithm's mean for LaTeX, in bold for the winner.

    A rival's is marked + if the algorithm under study is better, − if it is worse, = if no
    difference was shown, and ? if the ranks and the means disagree.
    """
    text = _number(entry["mean"], entry["sd"] or 0)
    if is_winner:
        text = rf"\textbf{{\boldmath {text}}}"
    if "verdict" in entry:
        mark = MARKS[entry["verdict"]].replace("−", "-")
        text += rf"\rlap{{$^{{{mark}}}$}}"
    return text


def _median(entry: Summary) -> str:
    """Format a median with five digits or more, since it may be far smaller than the spread."""
    return _number(entry["median"], min(entry["sd"] or 0, abs(entry["median"]) / 1000))


def _sd(sd: float | None) -> str:
    sign = r"$\pm$" if sd is not None and math.isfinite(sd) else ""
    return sign + _number(sd)


# Text


def _label_box(label: str, width: float, alignment: str) -> str:
    """Put a label in a box that wraps it. `width` is a share of the line's width."""
    return rf"\parbox[t]{{{width:.2f}\linewidth}}{{{alignment}\strut {_breakable(label)}\strut}}"


def _breakable(name: str) -> str:
    """Escape a name, and let TeX break its long words so that they fit a narrow column."""
    words = (map(_escape, _UNBROKEN.findall(word)) for word in name.split())
    return " ".join(map(r"\allowbreak{}".join, words))


def _escape(text: str) -> str:
    r"""Escape text for TeX. A character that its plain fonts lack appears as its code point.

    >>> print(_escape("μ_1 & é, 5% 量"))
    $\mu$\_1 \& \'{e}, 5\% {[}U+91CF{]}
    """
    return "".join(map(_escape_character, unicodedata.normalize("NFKC", " ".join(text.split()))))


def _escape_character(character: str) -> str:
    if character in _SIGNS or " " <= character <= "~":
        return _SIGNS.get(character, character)
    if character in _GREEK:
        name = unicodedata.name(character).split()[-1].lower().replace("lamda", "lambda")
        return f"$\\{name.title() if character.isupper() else name}$"
    parts = unicodedata.normalize("NFD", character)
    base, accent = parts[0], parts[1:]
    if base.isascii() and base.isalpha() and accent in _ACCENTS:
        return f"\\{_ACCENTS[accent]}{{{base}}}"
    return f"{{[}}U+{ord(character):04X}{{]}}"
