"""A MkDocs hook that adds the README as the first page, and a reference page for each name."""

from pathlib import Path

from mkdocs.structure.files import File

import torch_trpca

# Users construct none of these classes, and the last has no public name.
_NO_CONSTRUCTOR = "    options: {merge_init_into_class: false, heading_level: %d}"
_ALSO_ON_PAGE = {
    "Filled": _NO_CONSTRUCTOR % 1,
    "Result": _NO_CONSTRUCTOR % 1,
    "fit_background": f"\n::: torch_trpca.tasks._background.BackgroundModel\n{_NO_CONSTRUCTOR % 2}",
}
_NAMES = sorted([*torch_trpca.__all__, "sklearn"], key=str.lower)


def on_config(config):
    config.nav[-1]["Reference"].append({"By name": [{n: f"reference/{n}.md"} for n in _NAMES]})


def on_files(files, config):
    readme = Path(config.config_file_path).with_name("README.md").read_text("utf-8")
    pages = {"index.md": readme.replace("](docs/", "](")}
    for name in _NAMES:
        pages[f"reference/{name}.md"] = f"::: torch_trpca.{name}\n{_ALSO_ON_PAGE.get(name, '')}"
    for path, content in pages.items():
        files.append(File.generated(config, path, content=content))
