import subprocess
from pathlib import Path

TOP = Path(__file__).parents[1]


def test_shellcheck():
    files = [*TOP.glob("jobs/*.sh"), *TOP.glob("scripts/*.sh"), TOP / ".ci/run"]
    done = subprocess.run(["shellcheck", *files], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
