"""Print each dependency of pyproject.toml at the lowest version that it allows."""

import tomllib
from pathlib import Path

project = tomllib.loads(Path(__file__).parents[1].joinpath("pyproject.toml").read_text("utf-8"))
print(*(line.replace(">=", "==") for line in project["project"]["dependencies"]))
