"""Print the lowest version that pyproject.toml states for each dependency, as pip constraints."""

import re
import sys
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))[
    "project"
]
# These extras hold tools for maintainers, which are only ever run in their newest versions.
TOOLS = ("dev", "docs")
extras = {
    name: wanted for name, wanted in project["optional-dependencies"].items() if name not in TOOLS
}
for requirement in project["dependencies"] + [one for extra in extras.values() for one in extra]:
    if not requirement.startswith(project["name"]):
        bound = re.match(r"([\w.-]+)(?:\[.*\])? *>= *([\w.]+)", requirement)
        if bound is None:
            sys.exit(f"{requirement} has no lower bound in pyproject.toml. Write NAME>=VERSION.")
        print(f"{bound[1]}=={bound[2]}")
