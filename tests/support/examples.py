"""Compiling the shipped flowgraphs as a user would."""

import os
import shutil

import yaml

from support import ROOT, python

ENVIRONMENT = os.environ | {"GRC_BLOCKS_PATH": str(ROOT / "grc"), "QT_QPA_PLATFORM": "offscreen"}


def grcc(path, folder):
    result = python(shutil.which("grcc"), "-o", folder, path, env=ENVIRONMENT)
    assert result.returncode == 0, result.stdout + result.stderr
    return folder / f"{path.stem}.py"


def with_files_for_the_radio(name, kind, folder):
    """The flowgraph with one stock file block on each of its radio's ports."""
    grcc(ROOT / "flowgraphs" / f"{name}.grc", folder)
    graph = yaml.safe_load((ROOT / "flowgraphs" / f"{name}.grc").read_text())
    graph["blocks"] = [block for block in graph["blocks"] if not block["name"].startswith("radio")]
    for connection in graph["connections"]:
        if "radio" in connection:
            at = connection.index("radio")
            file = f"{kind}{connection[at + 1]}"
            parameters = {"file": repr(str(folder / file)), "type": "complex"} | (
                {"repeat": "False"} if at == 0 else {}
            )
            graph["blocks"].append(
                {"name": file, "id": f"blocks_file_{kind}", "parameters": parameters, "states": {}}
            )
            connection[at : at + 2] = file, "0"
    (folder / f"{name}.grc").write_text(yaml.safe_dump(graph))
    script = grcc(folder / f"{name}.grc", folder)
    assert "uhd." not in script.read_text()
    return script
