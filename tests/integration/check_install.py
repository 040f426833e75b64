"""Install a wheel and a git URL into clean environments, and run the README's example in each.

It takes minutes, so it is `make check-install` and not a test. Arguments go to pip first.
"""

import subprocess
import sys
import tempfile
import venv
from pathlib import Path

from tests.integration.test_manual import python_blocks
from tests.reference import ROOT

SHIPPED = """
import importlib.metadata, pathlib, sys
assert pathlib.Path(ts.__file__).is_relative_to(sys.prefix)
assert {"py.typed", "LICENSE"} <= {f.name for f in importlib.metadata.files("torchsketch-layers")}
print("ok:", ts.__file__)
"""

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        subprocess.run([sys.executable, "-m", "build", "--outdir", folder, ROOT], check=True)
        for i, source in enumerate([*folder.glob("*.whl"), f"git+{ROOT.as_uri()}"]):
            venv.create(folder / f"env{i}", with_pip=True)
            python = folder / f"env{i}" / "bin" / "python"
            subprocess.run(
                [python, "-m", "pip", "install", "-q", *sys.argv[1:], source], check=True
            )
            example = "\n".join([*python_blocks(ROOT / "README.md"), SHIPPED])
            subprocess.run([python, "-c", example], cwd=folder, check=True)
