"""The real MONAI Label server."""

import json
import sys
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from helpers import (
    AFFINE,
    assert_same,
    background,
    free_port,
    listening,
    load,
    need,
    phantom,
    refuses,
    succeeds,
    turned,
    wait_until,
)

from mbfc.methods import METHODS


def test_a_missing_folder_is_named():
    refuses("label", "--studies", "nowhere", saying="nowhere: no such folder")


@pytest.mark.slow
def test_the_server_gives_what_the_command_gives():
    need(find_spec("monailabel"), "MONAI Label")
    import psutil
    import requests

    image = nib.Nifti1Image(phantom().image.astype(np.int16), turned(AFFINE))
    image.set_sform(image.affine, code=4)
    image.header.extensions.append(nib.nifti1.Nifti1Extension("comment", b"kept"))
    Path("studies").mkdir()
    nib.save(image, "studies/stored.nii.gz")
    upload, port = Path("studies/stored.nii.gz").read_bytes(), free_port()
    for name in ("n4", "pairfit"):
        succeeds(
            "correct",
            "studies/stored.nii.gz",
            "-o",
            f"{name}.nii.gz",
            "--method",
            name,
            "--field",
            f"{name}_field.nii",
        )

    def ask(method, content=None, **params):
        with requests.Session() as session:
            session.trust_env = False
            return session.post(
                f"http://127.0.0.1:{port}/infer/{method}",
                params={"output": "image", **({} if content else {"image": "stored"})},
                files={"file": ("t1.nii.gz", content)} if content else None,
                data={"params": json.dumps(params)},
                timeout=120,
            )

    def check(reply, expected):
        assert reply.status_code == 200, reply.text
        Path("reply.nii.gz").write_bytes(reply.content)
        assert_same(load("reply.nii.gz"), load(expected))
        assert nib.load("reply.nii.gz").header == nib.load(expected).header
        assert nib.load("reply.nii.gz").header.extensions == image.header.extensions

    with background(
        sys.executable, "-m", "mbfc", "label", "--studies", "studies", "--port", port
    ) as process:
        wait_until(lambda: listening(port) or process.poll() is not None)
        assert process.poll() is None, Path("background.log").read_text()
        (server,) = psutil.Process(process.pid).children()
        assert {c.laddr.ip for c in server.net_connections() if c.status == "LISTEN"} == {
            "127.0.0.1"
        }
        check(ask("pairfit", upload), "pairfit.nii.gz")
        check(ask("n4"), "n4.nii.gz")
        check(ask("n4", result="field"), "n4_field.nii")
        with ThreadPoolExecutor(2) as pool:
            for name, reply in zip(
                ("n4", "pairfit"), pool.map(ask, ("n4", "pairfit"), [upload] * 2), strict=True
            ):
                check(reply, f"{name}.nii.gz")
        damaged = ask("n4", upload[:2000])
        assert damaged.status_code == 400
        assert "damaged" in damaged.text
        assert ask("pairfit", checkpoint="other.pt").status_code == 400
        check(ask("n4", upload), "n4.nii.gz")
        assert all(ask(name).status_code == 200 for name in METHODS)
        process.terminate()
        wait_until(lambda: not listening(port))
