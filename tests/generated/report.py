"""The text that a study prints."""

from collections import Counter

from tests.generated import calibration
from tests.generated.cases import family_of
from tests.generated.families import FAMILIES

VERDICTS = ("right", "flagged", "WRONG", "crashed")
SCRIPT = """\
import pymc_is as pmis
from tests.generated import case

chosen = case({number})
for index in range(len(chosen.models)):
    fit = pmis.sample(**chosen.keywords(index), max_seconds={seconds}, cores={cores})
    print(pmis.log_evidence(fit), fit.evidence.attrs["history"])
print("exact:", chosen.exact, "offset:", chosen.offset)
"""


def line(trial):
    verdict = trial.verdict
    if trial.codes:
        verdict += f" ({', '.join(trial.codes)})"
    figures = f"{trial.seconds:5.1f} s  error {trial.error:+8.3f}  se {trial.se:5.3f}"
    return f"{trial.number:5}  {trial.relation:8} {figures}  {verdict:8} {trial.description}"


def summary(trials):
    """A table of the verdicts and the mean time, by family."""
    groups = {name: [t for t in trials if family_of(t.number) == name] for name in FAMILIES}
    lines = [f"{'family':12}" + "".join(f"{title:>9}" for title in (*VERDICTS, "seconds"))]
    for name, group in (groups | {"all": trials}).items():
        if group:
            counts = Counter(trial.verdict for trial in group)
            cells = "".join(f"{counts[verdict]:9}" for verdict in VERDICTS)
            seconds = sum(trial.seconds for trial in group) / len(group)
            lines.append(f"{name:12}{cells}{seconds:9.1f}")
    return "\n".join(lines)


def uniformity(quantity, ranks):
    """The p-values of the ranks, which are keyed by model, and the models of the extreme ones."""
    values = list(ranks.values())
    tests = ", ".join(f"{name} p = {p:.2g}" for name, p in calibration.p_values(values).items())
    verdict = "NOT UNIFORM" if calibration.rejected(values) else "uniform"
    extreme = [number for number, rank in ranks.items() if min(rank, 1 - rank) < 0.001]
    text = f"{len(values)} ranks of the {quantity}: {tests}: {verdict}"
    return f"{text}; beyond 0.001 in models {sorted(extreme)}" if extreme else text


def reproduction(trial, seconds, cores):
    """A script that repeats a failure, when run from the root of the repository."""
    notes = [line(trial).strip(), *trial.crash.splitlines()[-6:]]
    comments = "".join(f"# {note}\n" for note in notes)
    return comments + SCRIPT.format(number=trial.number, seconds=seconds, cores=cores)
