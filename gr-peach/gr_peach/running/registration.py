"""Making the blocks appear in a plain `gnuradio-companion`, for one user, and undoing that.

It writes three things: a folder of links to the Python packages that GNU Radio's interpreter lacks, a .pth
file that names that folder, and a folder of links to the block descriptions.
"""

import json
import shutil
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

from . import runtime

BLOCKS_FOLDER = "gr-peach"  # in the user's folder of hierarchical blocks
_PACKAGES_FOLDER = "gr-peach-links"  # in the user's site-packages; bridge/sitecustomize.py knows it too
# What the blocks import beyond NumPy and SciPy. Those that GNU Radio's interpreter lacks are linked.
_OPTIONAL = ("peach_mimo", "threadpoolctl", "sigmf", "defusedxml", "h5py")
# Runs in GNU Radio's interpreter, whose folders and packages may not be those of this one.
_PLACES = f"""
import importlib.util, json, site, sys
from gnuradio.grc.core.Config import Config
ours = [entry for entry in sys.path if entry.endswith("{_PACKAGES_FOLDER}")]
sys.path[:] = [entry for entry in sys.path if entry not in ours]
lacking = [name for name in {_OPTIONAL} if not importlib.util.find_spec(name)]
print(json.dumps([site.getusersitepackages(), Config.hier_block_lib_dir, lacking]))
"""


@dataclass(frozen=True)
class Registration:
    path_file: Path  # the .pth file
    packages: Path  # the folder of links to Python packages
    blocks: Path  # the folder of links to block descriptions
    lacking: list[str]  # the packages that GNU Radio's interpreter cannot import without our links

    @classmethod
    def find(cls) -> "Registration":
        python = runtime.gnuradio_python()
        worked, answer = runtime.ask(python, _PLACES) if python else (False, runtime.INSTALL_ADVICE)
        if not worked:
            raise ValueError(f"cannot find the Companion's folders: {answer}")
        site, blocks, lacking = json.loads(answer)
        return cls(
            Path(site, "gr-peach.pth"), Path(site, _PACKAGES_FOLDER), Path(blocks, BLOCKS_FOLDER), lacking
        )

    def remove(self) -> list[Path]:
        present = [path for path in (self.path_file, self.packages, self.blocks) if path.exists()]
        self.path_file.unlink(missing_ok=True)
        for folder in (self.packages, self.blocks):
            if folder.exists():
                shutil.rmtree(folder)
        return present

    def install(self) -> list[Path]:
        self.remove()
        (self.packages / "gnuradio").mkdir(parents=True)
        (self.packages / "gnuradio" / "peach").symlink_to(
            Path(__file__).resolve().parents[2] / "gnuradio" / "peach"
        )
        for spec in filter(None, map(find_spec, self.lacking)):
            source = Path(str(spec.origin))
            source = source.parent if spec.submodule_search_locations else source
            (self.packages / source.name).symlink_to(source)
        self.path_file.write_text(self.packages.name + "\n")
        self.blocks.mkdir(parents=True)  # GRC skips a linked folder, but follows linked files.
        for description in runtime.shared("grc").glob("*.yml"):
            (self.blocks / description.name).symlink_to(description)
        return [self.path_file, self.packages, self.blocks]

    def is_current(self) -> bool:
        """Whether every block of this installation is linked."""
        linked = {path.resolve() for path in self.blocks.glob("*.yml")}
        shipped = {path.resolve() for path in runtime.shared("grc").glob("*.yml")}
        return self.path_file.exists() and linked == shipped
