"""What the real MONAI Label server serves, and to whom. It listens on the loopback address."""

import io
import json
import sys
import tarfile
from importlib.util import find_spec
from pathlib import Path
from types import SimpleNamespace

import h5py
import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from helpers import (
    assert_same,
    background,
    free_port,
    listening,
    load,
    need,
    phantom,
    refuses,
    save,
    succeeds,
    wait_until,
)

import mbfc

pytestmark = pytest.mark.slow
P = phantom((24, 20, 16))
VIEWER = "http://localhost:3000"


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    need(find_spec("monailabel"), "MONAI Label")
    import requests

    top, port = tmp_path_factory.mktemp("label"), free_port()
    save(top / "studies/stored.nii.gz", P.image)
    save(top / "studies/gre_e1.nii.gz", P.image)
    save(top / "studies/gre_e2.nii.gz", P.image * P.field.astype("f"))
    save(top / "studies-2/private.nii.gz", P.image)
    (top / "studies/linked.nii.gz").symlink_to(top / "studies-2/private.nii.gz")
    for ending in ("mhd", "nhdr"):
        sitk.WriteImage(sitk.GetImageFromArray(P.image.T), top / f"studies-2/private.{ending}")
    words = ("label", "--studies", top / "studies", "--port", port, "--allow-origin", f"{VIEWER}/")
    with (
        background(sys.executable, "-m", "mbfc", *words, log=top / "log") as process,
        requests.Session() as session,
    ):
        wait_until(lambda: listening(port) or process.poll() is not None)
        assert process.poll() is None, (top / "log").read_text()
        session.trust_env = False

        def call(verb, route, query=None, **arguments):
            url = f"http://127.0.0.1:{port}{route}"
            return session.request(verb, url, params=query, timeout=120, **arguments)

        def infer(upload=None, params=None, headers=None, **query):
            return call(
                "POST",
                "/infer/n4",
                {"output": "image", **query},
                files={"file": upload} if upload else None,
                data={"params": json.dumps(params or {})},
                headers=headers,
            )

        yield SimpleNamespace(top=top, port=port, call=call, infer=infer)
        process.terminate()
        process.wait(60)


def voxels(reply):
    assert reply.status_code == 200, reply.text
    Path("reply.nii.gz").write_bytes(reply.content)
    return load("reply.nii.gz")


def test_only_the_studies_folder_is_served(server):
    private = server.top / "studies-2/private.nii.gz"
    expected = mbfc.correct(server.top / "studies/stored.nii.gz", "n4").corrected.dataobj
    for image in ("stored", server.top / "studies/stored.nii.gz"):
        assert_same(voxels(server.infer(image=image)), expected)
    for image in (private, server.top / "studies/../studies-2/private.nii.gz", private.parent):
        assert server.infer(image=image).status_code == 403
    assert server.infer(image=private.with_name("absent.nii")).status_code == 403
    assert server.infer(image="stored", params={"image": str(private)}).status_code == 403
    assert server.infer(image="stored", params={"image": [str(private)]}).status_code == 400
    assert server.call("POST", "/infer/wsi_v2/n4", {"image": private}).status_code == 403
    assert server.infer(image="linked").status_code == 403
    assert server.call("GET", "/datastore/image", {"image": "linked"}).status_code == 403
    assert server.call("DELETE", "/datastore/image", {"id": "linked"}).status_code == 403
    assert private.exists()
    assert server.infer(image="unknown").status_code == 404


def test_nothing_is_stored_outside_the_studies_folder(server):
    upload = ("a.nii.gz", (server.top / "studies/stored.nii.gz").read_bytes())
    for image, status in (("../escaped", 403), ("added", 200)):
        reply = server.call("PUT", "/datastore/image", {"image": image}, files={"file": upload})
        assert reply.status_code == status
    for tag, status in (("../..", 403), ("..", 403), ("final", 200)):
        query = {"image": "stored", "tag": tag}
        reply = server.call("PUT", "/datastore/label", query, files={"label": upload})
        assert reply.status_code == status
    assert not list(server.top.glob("*.gz"))
    assert server.infer(image="added").status_code == 200


@pytest.mark.parametrize("ending", ["mhd", "nhdr"])
def test_an_uploaded_header_reads_only_files_that_came_with_it(server, ending):
    header = (server.top / f"studies-2/private.{ending}").read_text()
    raw = server.top / "studies-2/private.raw"

    def in_session(*files):
        made = server.call("PUT", "/session/", files=[("files", file) for file in files])
        return made.json()

    attached = {"mhd": "mha", "nhdr": "nrrd"}[ending]
    for value in (str(raw), f"{'../' * 12}{raw}", f"LIST 3\n{raw}"):
        text = header.replace("private.raw", value)
        for name in (f"a.{ending}", f"a.{attached}"):
            assert server.infer((name, text)).status_code == 403
        assert server.infer(session_id=in_session((name, text))["session_id"]).status_code == 403
    made = in_session((f"private.{ending}", header), ("private.raw", raw.read_bytes()))
    image = f"{made['session_info']['image']}/private.{ending}"
    assert_same(voxels(server.infer(image=image)), mbfc.correct(P.image, "n4").corrected)


def test_an_upload_cannot_link_to_other_files(server):
    private = server.top / "studies-2/private.nii.gz"
    succeeds("correct", private, "-o", "private.mnc", "--method", "n4")
    with h5py.File("link.mnc", "w") as file:
        file["minc-2.0"] = h5py.ExternalLink(str(Path("private.mnc").absolute()), "minc-2.0")
    assert server.infer(("a.mnc", Path("private.mnc").read_bytes())).status_code == 200
    assert server.infer(("a.mnc", Path("link.mnc").read_bytes())).status_code == 403
    Path("link.nii.gz").symlink_to(private)
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w") as archive:
        archive.add("link.nii.gz")
    files = {"files": ("a.tar", packed.getvalue())}
    assert server.call("PUT", "/session/", {"uncompress": True}, files=files).status_code == 400


def test_pages_of_other_origins_are_refused_unless_named(server):
    own = f"http://127.0.0.1:{server.port}"
    for origin, status in (
        (own, 200),
        (VIEWER, 200),
        ("http://localhost:3001", 403),
        ("null", 403),
    ):
        asked = {"Origin": origin, "Access-Control-Request-Method": "PUT"}
        reply = server.infer(image="stored", headers={"Origin": origin})
        assert reply.status_code == status
        allowed = origin if origin == VIEWER else None
        for answer in (reply, server.call("OPTIONS", "/datastore/image", headers=asked)):
            assert answer.headers.get("Access-Control-Allow-Origin") == allowed
    renamed = {"Host": f"page.example:{server.port}"}
    assert server.call("GET", "/info/", headers=renamed).status_code == 403
    embedded = {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "image"}
    assert server.call("GET", "/info/", headers=embedded).status_code == 403
    assert server.call("GET", "/info/", headers={"Host": "localhost"}).status_code == 200
    refuses("label", "--studies", ".", "--allow-origin", "localhost:3000", saying="scheme")


def test_a_batch_runs_on_the_stored_images(server):
    settings = {"device": "cpu", "multi_gpu": False, "max_workers": 1, "max_batch_size": 1}
    reply = server.call("POST", "/batch/infer/n4", {"run_sync": True}, json=settings)
    assert reply.status_code == 200, reply.text
    assert list((server.top / "studies/labels/original").glob("*.nii.gz"))


def test_the_server_knows_phase_maps_and_echoes(server):
    content = (server.top / "studies/stored.nii.gz").read_bytes()
    reply = server.infer(("gre_ph.nii.gz", content))
    assert (reply.status_code, "phase" in reply.text) == (400, True)
    assert "map" in server.infer(("dwi_ADC.nii.gz", content), output="json").json()["warnings"][0]
    fields = [voxels(server.infer(image=f"gre_e{n}", params={"result": "field"})) for n in (1, 2)]
    np.testing.assert_array_equal(*fields)
    echoes = [nib.load(server.top / f"studies/gre_e{n}.nii.gz") for n in (1, 2)]
    assert_same(fields[0], mbfc.correct_together(echoes, "n4")[0].field.dataobj)
