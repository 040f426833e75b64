"""Run the tests on every floor in pyproject.toml at once, and on the newest releases.

Each set keeps an environment of several gigabytes, so this is `make check-versions` and not in CI.
"""

import re
import subprocess
import sys
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).parents[2]


def requirements():
    """Each package that has a floor, with that floor."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    listed = project["dependencies"] + project["optional-dependencies"]["sklearn"]
    return dict(re.match(r"([\w-]+)>=([\d.]+)", line).groups() for line in listed)


def check(name):
    floors, folder = requirements(), ROOT / f".venv-{name}"
    pins = {"oldest": [f"{p}=={v}" for p, v in floors.items()], "newest": ["--upgrade", *floors]}
    wanted, python = pins[name], folder / "bin" / "python"
    venv.create(folder, with_pip=True)
    pip = [python, "-m", "pip"]
    subprocess.run([*pip, "install", "--quiet", *wanted, "--editable", f"{ROOT}[dev]"], check=True)
    frozen = subprocess.check_output([*pip, "freeze"], text=True).split()
    print(name, *(line for line in frozen if line.partition("==")[0] in floors), flush=True)
    return subprocess.run(["make", "test", f"VENV={folder}", "-o", f"{folder}/.dev"], cwd=ROOT)


if __name__ == "__main__":
    sys.exit(max(abs(check(name).returncode) for name in sys.argv[1:] or ["oldest", "newest"]))
