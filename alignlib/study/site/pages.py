"""The pages of a study's site, written to a folder as sources for Sphinx."""

import json
import re
import sys
from pathlib import Path

import nbformat

from alignlib.errors import AlignError
from alignlib.report.text import macros, tell
from alignlib.runtime.files import read_text
from alignlib.study.destination import MAX_BYTES, is_checkout
from alignlib.study.notebook import code_cells, find_notebooks, is_study, read_stored
from alignlib.study.provenance import read_provenance
from alignlib.study.workspace import shipped

_WORDS = macros("site.md")
_LABS_ANCHOR = re.compile(r'(?m)^<a id=".*"></a>$')  # JupyterLab needs it, and here the heading has that id


class Pages:
    """An *address* is a file's path from the study's folder, or from the manual's, which lies over it."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self.manual_root = root if is_checkout(root) else shipped("docs").parent
        manual = [*sorted(self.manual_root.glob("docs/*.md")), self.manual_root / "CHANGELOG.md"]
        self.manual = [path.relative_to(self.manual_root).as_posix() for path in manual]

        swept = sorted(root.glob("*=*"), key=lambda path: (len(path.name), path.name))  # 4 before 10
        self.studies = [folder for folder in (root, *swept) if is_study(folder)]
        if not self.studies:
            raise AlignError(f"{root} holds no study; run this in the folder that has notebooks/")
        self.notebooks = {
            folder: [self._address(path) for path in find_notebooks(folder / "notebooks")]
            for folder in self.studies
        }
        self.readme = ["README.md"] if (root / "README.md").is_file() else []
        addresses = [*self.manual, *self.readme, *sum(self.notebooks.values(), [])]
        self.names = {address: address.rpartition(".")[0] for address in addresses}  # Sphinx's, by address
        if is_checkout(root) or not self.readme:
            self.names["README.md"] = "index"

    def write(self, folder: Path) -> None:
        texts = {"index.md": self._front_page()}
        for address, name in self.names.items():
            if address.endswith(".ipynb"):
                texts[address] = self._notebook(address)
            elif address in self.manual:
                texts[address] = _LABS_ANCHOR.sub("", read_text(self.manual_root / address, MAX_BYTES))
                if not is_checkout(self.root):
                    texts[address] = _under_title(texts[address], _WORDS.not_this_study())
            elif name != "index":
                texts[address] = read_text(self.root / address, MAX_BYTES)
        for address, text in texts.items():
            (folder / address).parent.mkdir(parents=True, exist_ok=True)
            (folder / address).write_text(text, "utf-8")

    def _front_page(self) -> str:
        groups = {"" if folder == self.root else folder.name: each for folder, each in self.notebooks.items()}
        if is_checkout(self.root):
            readme = read_text(self.root / "README.md", MAX_BYTES)
            return readme + _WORDS.contents(groups, self.manual, is_hidden=True)
        records = [record for folder in self.studies for record in read_provenance(folder).values()]
        systems = {str(record.get("parameters", {}).get("system", "")) for record in records} - {""}
        held = {self._address(path) for path in self.root.glob("*.toml")}
        return _WORDS.front_page(
            title=self.root.name,
            systems={Path(name).name: name in held for name in sorted(systems)},
            is_sweep=self.studies != [self.root],
            results=[self._address(path) for path in sorted(self.root.glob("figures/[!.]*.*"))],
            groups=groups | {"": self.readme + groups.get("", [])},
            manual=self.manual,
        )

    def _notebook(self, address: str) -> str:
        content = read_stored(self.root / address)
        for cell in content.cells:
            for name, formats in cell.pop("attachments", {}).items():  # pictures pasted into a cell
                kind, data = next(iter(formats.items()))
                cell.source = cell.source.replace(f"attachment:{name}", f"data:{kind};base64,{data}")
        has_run = [cell.execution_count is not None for cell in code_cells(content.cells)]
        if not all(has_run):
            tell("notebook is unfinished" if any(has_run) else "notebook was not run", name=address)
            note = _WORDS.not_run(is_begun=any(has_run))
            content.cells.insert(1, nbformat.v4.new_markdown_cell(note))
        return self._without_machine_paths(json.dumps(content))

    def _without_machine_paths(self, text: str) -> str:
        """A notebook that was run by hand prints folders, and a warning names its source file."""
        folders = {
            self.root: ".",
            Path(sys.prefix): "...",
            Path(__file__).parents[3]: "...",
            Path.home(): "~",
        }
        for folder in sorted(folders, key=lambda path: -len(path.parts)):
            for spelling in {str(folder), folder.as_posix()} if folder.name else ():
                pattern = re.escape(json.dumps(spelling)[1:-1])
                text = re.sub(rf"(?:(?<=\\n)|(?<![\w/+])){pattern}(?![\w-])", folders[folder], text)
        return text

    def _address(self, path: Path) -> str:
        return path.relative_to(self.root).as_posix()


def _under_title(text: str, note: str) -> str:
    title, _, rest = text.partition("\n")
    return f"{title}\n\n{note}\n{rest}"
