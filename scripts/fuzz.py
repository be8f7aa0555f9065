"""Coverage-guided fuzzing with atheris. A failing input is saved in the current folder: make it a test."""

import argparse
import logging
import subprocess
import sys
import tempfile
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["hdns"]):
    from scripts.fuzz_targets import TARGETS


def fuzz(name: str, seconds: int, corpus: Path) -> None:
    target, seeds = TARGETS[name]
    corpus.mkdir(parents=True, exist_ok=True)
    for number, seed in enumerate(seeds()):
        (corpus / f"seed-{number}").write_bytes(seed)
    logging.disable()
    limits = [f"-max_total_time={seconds}", "-timeout=10", "-verbosity=0", "-print_final_stats=1"]
    atheris.Setup([sys.argv[0], str(corpus), *limits, f"-artifact_prefix={name}-"], target)
    atheris.Fuzz()  # ends the process


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("target", nargs="?", choices=TARGETS, help="default: each in turn")
    parser.add_argument("--seconds", type=int, default=60, help="for each target")
    parser.add_argument("--corpus", type=Path, help="keep the inputs that reached new code here")
    options = parser.parse_args()
    if options.target and options.corpus:
        fuzz(options.target, options.seconds, options.corpus / options.target)
    with tempfile.TemporaryDirectory() as scratch:
        shared = ["--seconds", str(options.seconds), "--corpus", str(options.corpus or scratch)]
        failed = [
            name
            for name in ([options.target] if options.target else TARGETS)
            if subprocess.run([sys.executable, "-m", "scripts.fuzz", name, *shared]).returncode
        ]
    sys.exit(f"failed: {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main()
