"""A file with a line of JSON for each outcome, to which several processes may append."""

import hashlib
import json
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path

import pmhmc
from calibration.fitting import Fit
from calibration.judging import Job, Outcome
from calibration.summary import Reference


def code_digest() -> str:
    """Identify the source of pmhmc and of the calibration."""
    roots = Path(pmhmc.__file__).parent, Path(__file__).parent
    sources = (path.read_bytes() for root in roots for path in sorted(root.rglob("*.py")))
    return hashlib.sha256(b"".join(sources)).hexdigest()[:12]


class Results:
    def __init__(self, path: Path) -> None:
        self.path, self.code = path, code_digest()
        self.outcomes: dict[Job, Outcome] = {}
        self.from_other_code: set[Job] = set()
        for line in path.read_text("utf-8").splitlines() if path.exists() else []:
            # A kill or a full disk can cut a line short.
            with suppress(json.JSONDecodeError):
                self._take(json.loads(line))

    def _take(self, stored: dict) -> None:
        job, fit = Job(*stored["job"]), Fit(**stored["fit"])
        if stored.pop("code") != self.code:
            self.from_other_code.add(job)
        parts: dict = {"job": job, "fit": fit, "reference": Reference(**stored["reference"])}
        self.outcomes[job] = Outcome(**{**stored, **parts})

    def add(self, outcome: Outcome) -> None:
        self.outcomes[outcome.job] = outcome
        self.path.parent.mkdir(parents=True, exist_ok=True)
        # One write, so that processes do not mingle. It starts its own line, whatever came before.
        with self.path.open("ab", buffering=0) as file:
            file.write(b"\n" + json.dumps(asdict(outcome) | {"code": self.code}).encode())
