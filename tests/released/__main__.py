"""Pins a release: `python -m tests.released FOLDER`, with that release installed."""

import contextlib
import json
import pickle
import sys
from pathlib import Path

import qcore
from tests.released import objects, surface

folder = Path(sys.argv[1])
folder.mkdir()
flags = {command: surface.flags(command) for command in surface.COMMANDS}
lines = [f"{json.dumps(name)}: {json.dumps(value)}" for name, value in surface.names().items()]
(folder / "names.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
(folder / "flags.json").write_text(json.dumps(flags) + "\n")
for family, builders in objects.OBJECTS.items():
    entries = {}
    for name, build in builders.items():
        value = build()
        data = pickle.dumps(value, 4)
        view = objects.view(value)
        if "Tuner" not in name:  # whose work would move it on
            objects.use(value)  # fills its caches, which a release may pickle too
            with contextlib.suppress(TypeError):  # or may fail to
                data = pickle.dumps(value, 4)
        entries[name] = {
            "pickle": data,
            "view": view,
            "fingerprint": value._digest() if hasattr(value, "_digest") else None,
            "keys": list(value.to_dict()) if hasattr(value, "to_dict") else None,
        }
    (folder / f"{family}.pickle").write_bytes(pickle.dumps(entries, 4))
print(f"pinned qcore {qcore.__version__} in {folder}")
