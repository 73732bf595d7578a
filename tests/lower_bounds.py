"""Print pip's constraints for the lowest versions that users may have. An argument sets torch's."""

import re
import sys
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
requirements = sum(
    (extras[name] for name in ("cli", "formats", "plot", "sklearn")), project["dependencies"]
)
lowest = dict(re.match(r"([\w-]+)>=([\d.]+)", line).groups() for line in requirements)
lowest |= dict(zip(["torch"], sys.argv[1:]))
print(*(f"{name}=={version}" for name, version in lowest.items()), sep="\n")
