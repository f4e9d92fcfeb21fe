"""A comparison's summary as `table.tex`, which needs no package and compiles with pdfLaTeX."""

import math
import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import Any

from hgqga.studies.summary import MARKS, Summary, budget_warning, key_to_marks, labels, rounded
from hgqga.tables import p_value

_MOST_ALGORITHMS, _MOST_PROBLEMS = 6, 8  # in one table, so that it fits a page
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


def escaped(text: str) -> str:
    r"""Text that TeX prints as it is. What its plain fonts lack appears as its code point.

    >>> print(escaped("μ_1 & é, 5% 量"))
    $\mu$\_1 \& \'{e}, 5\% {[}U+91CF{]}
    """
    return "".join(map(_letter, unicodedata.normalize("NFKC", " ".join(text.split()))))


def _letter(letter: str) -> str:
    parts = unicodedata.normalize("NFD", letter)
    base, accent = parts[0], parts[1:]
    if letter in _SIGNS or " " <= letter <= "~":
        return _SIGNS.get(letter, letter)
    if letter in _GREEK:
        name = unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")
        return f"$\\{name.title() if letter.isupper() else name}$"
    if base.isascii() and base.isalpha() and accent in _ACCENTS:
        return f"\\{_ACCENTS[accent]}{{{base}}}"
    return f"{{[}}U+{ord(letter):04X}{{]}}"


def _name(text: str) -> str:
    """A name for a narrow column, where TeX would not break it."""
    words = (map(escaped, _UNBROKEN.findall(word)) for word in text.split())
    return " ".join(map(r"\allowbreak{}".join, words))


def _number(value: float | None, sd: float | None = None) -> str:
    """With the digits that its spread calls for. A p-value or a spread gets two."""
    factor, _, exponent = rounded(value, value if sd is None else sd).partition("e")
    return f"${factor}$" + (f"e${int(exponent)}$" if exponent else "") if factor else "{}--"


def table(summary: Summary, method: str) -> str:
    """Floats to `\\input`: the results, in as many as they need, and then the tests."""
    ours, *rivals = labels(summary)
    caption = (
        f"The best values. {method} "
        f"{key_to_marks(summary)} It is in bold. {budget_warning(summary)}"
    )
    floats = []
    for some in _parts(rivals, _MOST_ALGORITHMS - 1):
        for problems in _parts(list(summary["problems"]), _MOST_PROBLEMS):
            floats.append(_results(summary, [ours, *some], problems, caption))
            caption = "The best values, continued."
    return "\n".join([*floats, _tests(summary)])


def _parts(items: list[str], most: int) -> list[list[str]]:
    size = math.ceil(len(items) / math.ceil(len(items) / most))
    return [items[at : at + size] for at in range(0, len(items), size)]


def _results(summary: Summary, shown: list[str], problems: list[str], caption: str) -> str:
    def rows(name: str) -> Iterator[list[str]]:
        about, cells = summary["winners"][name], [summary["problems"][name][k] for k in shown]
        means = [_number(cell["mean"], cell["sd"] or 0) for cell in cells]
        for place, (label, cell) in enumerate(zip(shown, cells, strict=True)):
            if label == about["winner"]:
                means[place] = rf"\textbf{{\boldmath {means[place]}}}"
            if "verdict" in cell:
                means[place] += rf"\rlap{{$^{{{MARKS[cell['verdict']].replace('−', '-')}}}$}}"
        title = f"{_name(name)} ($n = {about['variables']}$; {about['better']} is better)"
        yield [rf"\multicolumn{{{1 + len(shown)}}}{{p{{0.7\linewidth}}}}{{{title}}}"]
        yield [r"\quad mean", *means]
        yield [r"\quad SD", *(_spread(cell["sd"]) for cell in cells)]
        yield [r"\quad median", *map(_median, cells)]
        for key in "failed", "infeasible":
            if any(cell.get(key) for cell in cells):
                yield [rf"\quad {key}", *(str(cell[key]) for cell in cells)]

    header = ["", *(_box(_name(label), 0.72 / len(shown), r"\raggedleft") for label in shown)]
    return _float(caption, "l" + "r" * len(shown), [[header], *([*rows(n)] for n in problems)])


def _median(cell: Summary) -> str:
    """Of skewed runs it may be far below their spread, so it gets five digits at least."""
    return _number(cell["median"], min(cell["sd"] or 0, abs(cell["median"]) / 1000))


def _spread(sd: float | None) -> str:
    return r"$\pm$" * (sd is not None and math.isfinite(sd)) + _number(sd)


def _tests(summary: Summary) -> str:
    ours, friedman = summary["algorithm"], summary.get("friedman")
    test = "Wilcoxon's test on the problems' means"
    test = test if len(summary["problems"]) > 1 else "Mann-Whitney's test on the runs"
    caption = f"{ours} against each rival: the counts of the marks, and {test}."
    header = ["algorithm", "$+/{=}/?/-$", "$p$", "Holm's $p$", "it is"]
    rows = {ours: ["", "", "", ""]} if friedman else {}
    for rival, own in summary["overall"].items():
        counts = "/".join(str(own["verdicts"][word]) for word in MARKS)
        rows[rival] = [counts, _number(own["p_value"]), _number(own["p_holm"]), own["verdict"]]
    if friedman:
        caption += (
            f" Then the mean ranks (Friedman's test: {p_value(friedman['p_value'])}), and the test "
            f"of each rival's rank against that of {ours}."
        )
        header += ["mean rank", "Holm's $p$"]
        for label, row in rows.items():
            rank, p = friedman["mean_ranks"][label], friedman["p_holm"].get(label)
            row += [f"{rank:.2f}", _number(p)]
    body = [[_box(_name(label), 0.22, r"\raggedright"), *row] for label, row in rows.items()]
    return _float(caption, "lcrrlrr"[: len(header)], [[header], body])


def _box(text: str, width: float, alignment: str) -> str:
    return rf"\parbox[t]{{{width:.2f}\linewidth}}{{{alignment}\strut {text}\strut}}"


def _float(caption: str, columns: str, blocks: Sequence[Sequence[Sequence[Any]]]) -> str:
    lines = [r"\begin{table*}[tp]", r"\centering", rf"\caption{{{escaped(caption)}}}"]
    lines += [
        r"\smallskip\scriptsize\setlength{\tabcolsep}{4pt}\renewcommand{\arraystretch}{1.2}",
        rf"\begin{{tabular}}{{{columns}}}",
    ]
    for block in blocks:
        lines += [r"\hline", *(" & ".join(row) + r" \\" for row in block)]
    return "\n".join([*lines, r"\hline", r"\end{tabular}", r"\end{table*}", ""])
