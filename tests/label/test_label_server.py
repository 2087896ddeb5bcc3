"""What the real MONAI Label server returns, and what it refuses. All tests share one server."""

import io
import tarfile
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec
from pathlib import Path

import h5py
import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk
from builders.label_server import label_server
from helpers import SMALL, assert_same, load, need, phantom, save, succeeds, turned

import mbfc
from mbfc.methods import METHODS

pytestmark = pytest.mark.slow
VIEWER = "http://localhost:3000"  # Only ever sent as a header.


@pytest.fixture(scope="module")
def top(tmp_path_factory):
    """The folder that holds the studies, and a private folder whose name starts like theirs."""
    return tmp_path_factory.mktemp("label")


@pytest.fixture(scope="module")
def private(top):
    """A scan outside the studies. It is there as NIfTI, and as headers with a raw file."""
    path = save(top / "studies-2/private.nii.gz", SMALL.image)
    for suffix in ("mhd", "nhdr"):
        sitk.WriteImage(sitk.GetImageFromArray(SMALL.image.T), path.with_name(f"private.{suffix}"))
    return path


@pytest.fixture(scope="module")
def stored(top):
    """A scan in the studies, with the id ``stored`` and a header that is easy to spoil."""
    image = nib.Nifti1Image(phantom().image.astype(np.int16), turned())
    image.set_sform(image.affine, code=4)
    image.header.extensions.append(nib.nifti1.Nifti1Extension("comment", b"kept"))
    (top / "studies").mkdir()
    nib.save(image, top / "studies/stored.nii.gz")
    return top / "studies/stored.nii.gz"


@pytest.fixture(scope="module")
def server(stored, private):
    need(find_spec("monailabel"), "MONAI Label")
    studies = stored.parent
    save(studies / "gre_e1.nii.gz", SMALL.image)
    save(studies / "gre_e2.nii.gz", SMALL.image * SMALL.field.astype(np.float32))
    (studies / "linked.nii.gz").symlink_to(private)
    with label_server(studies, "--allow-origin", f"{VIEWER}/") as running:
        yield running


@pytest.fixture
def upload(stored):
    return "t1.nii.gz", stored.read_bytes()


def saved(reply):
    assert reply.status_code == 200, reply.text
    Path("reply.nii.gz").write_bytes(reply.content)
    return "reply.nii.gz"


def assert_same_file(reply, expected):
    path = saved(reply)
    assert_same(load(path), load(expected))
    assert nib.load(path).header == nib.load(expected).header
    assert nib.load(path).header.extensions[0].get_content() == b"kept"


def new_session(server, *files):
    return server.request("PUT", "/session/", files=[("files", file) for file in files]).json()


# What it returns.


def test_an_upload_gives_what_the_command_writes(server, stored, upload, method):
    succeeds("correct", stored, "-o", "expected.nii.gz", "--method", method)
    assert_same_file(server.infer(upload, method=method), "expected.nii.gz")


def test_a_stored_image_is_found_by_its_id_and_by_its_path(server, stored):
    succeeds("correct", stored, "-o", "expected.nii.gz", "--method", "n4")
    for image in ("stored", stored):
        assert_same_file(server.infer(image=image), "expected.nii.gz")


def test_the_field_is_what_the_command_writes(server, stored):
    succeeds("correct", stored, "-o", "out.nii", "--method", "n4", "--field", "expected.nii")
    assert_same_file(server.infer(image="stored", params={"result": "field"}), "expected.nii")


def test_requests_at_once_get_their_own_results(server, stored, upload):
    with ThreadPoolExecutor(2) as pool:
        replies = {
            name: pool.submit(server.infer, upload, method=name) for name in ("n4", "pairfit")
        }
    for name, reply in replies.items():
        assert_same(load(saved(reply.result())), mbfc.correct(stored, name).corrected.dataobj)


@pytest.mark.parametrize("name", METHODS)
def test_every_method_is_a_task(server, name):
    assert server.infer(image="stored", method=name).status_code == 200


def test_a_damaged_upload_is_named_and_the_server_goes_on(server, upload):
    name, content = upload
    reply = server.infer((name, content[:2000]))
    assert reply.status_code == 400
    assert "damaged" in reply.text
    assert server.infer(upload).status_code == 200


def test_an_unknown_id_is_not_found(server):
    assert server.infer(image="unknown").status_code == 404


def test_the_options_of_a_method_are_used(server, stored):
    reply = server.infer(image="stored", params={"iterations": [2], "device": "cpu"})
    assert_same(load(saved(reply)), mbfc.correct(stored, "n4", iterations=[2]).corrected.dataobj)


@pytest.mark.parametrize(
    ("params", "saying"),
    [
        ({"iteratons": [2]}, "Did you mean iterations?"),
        ({"device": "cuda:99"}, "no device 'cuda:99'"),
        ({"result": "mask"}, "result must be corrected or field"),
        ({"result_dtype": "uint8"}, "result_dtype must be float32"),
    ],
)
def test_an_option_that_cannot_be_used_is_refused(server, params, saying):
    reply = server.infer(image="stored", params=params)
    assert (reply.status_code, saying in reply.text) == (400, True), reply.text


def test_a_mask_outside_the_studies_is_refused(server, private):
    assert server.infer(image="stored", params={"label": str(private)}).status_code == 403


def test_an_upload_named_as_phase_is_refused(server, stored):
    reply = server.infer(("gre_ph.nii.gz", stored.read_bytes()))
    assert reply.status_code == 400
    assert "phase" in reply.text


def test_an_upload_named_as_a_map_gets_a_warning(server, stored):
    reply = server.infer(("dwi_ADC.nii.gz", stored.read_bytes()), output="json")
    assert "map" in reply.json()["warnings"][0]


def test_stored_echoes_get_the_one_field_of_all(server):
    ids = ["gre_e1", "gre_e2"]
    echoes = [nib.load(server.studies / f"{name}.nii.gz") for name in ids]
    expected = mbfc.correct_together(echoes, "n4")[0].field.dataobj
    first, second = (
        load(saved(server.infer(image=name, params={"result": "field"}))) for name in ids
    )
    np.testing.assert_array_equal(first, second)
    assert_same(first, expected)


# Which files it serves.


def test_a_path_outside_the_studies_is_refused_whether_or_not_it_exists(server, private):
    by_way_of_the_studies = server.studies / "../studies-2/private.nii.gz"
    for image in (private, by_way_of_the_studies, private.parent, private.with_name("absent.nii")):
        assert server.infer(image=image).status_code == 403
    assert server.request("POST", "/infer/wsi_v2/n4", {"image": private}).status_code == 403


def test_the_parameters_cannot_name_another_image(server, private):
    assert server.infer(image="stored", params={"image": str(private)}).status_code == 403
    assert server.infer(image="stored", params={"image": [str(private)]}).status_code == 400


def test_the_parameters_cannot_name_other_weights(server):
    reply = server.infer(image="stored", method="pairfit", params={"checkpoint": "other.pt"})
    assert reply.status_code == 400
    assert "cannot choose weights" in reply.text


def test_a_link_out_of_the_studies_is_neither_served_nor_deleted(server, private):
    assert server.infer(image="linked").status_code == 403
    assert server.request("GET", "/datastore/image", {"image": "linked"}).status_code == 403
    assert server.request("DELETE", "/datastore/image", {"id": "linked"}).status_code == 403
    assert private.exists()


def test_an_image_is_stored_only_within_the_studies(server, top, upload):
    for image, status in (("../escaped", 403), ("added", 200)):
        reply = server.request("PUT", "/datastore/image", {"image": image}, files={"file": upload})
        assert reply.status_code == status
    assert not list(top.glob("*.gz"))
    assert server.infer(image="added").status_code == 200


@pytest.mark.parametrize(("tag", "status"), [("../..", 403), ("..", 403), ("final", 200)])
def test_a_label_is_stored_only_among_the_labels(server, top, upload, tag, status):
    query = {"image": "stored", "tag": tag}
    reply = server.request("PUT", "/datastore/label", query, files={"label": upload})
    assert reply.status_code == status
    assert not list(top.glob("*.gz"))


@pytest.mark.parametrize(("detached", "attached"), [("mhd", "mha"), ("nhdr", "nrrd")])
def test_an_uploaded_header_cannot_read_a_file_elsewhere(server, private, detached, attached):
    header = private.with_name(f"private.{detached}").read_text()
    raw = private.with_name("private.raw")
    for data_file in (str(raw), f"{'../' * 12}{raw}", f"LIST 3\n{raw}"):
        text = header.replace("private.raw", data_file)
        for name in (f"a.{detached}", f"a.{attached}"):
            assert server.infer((name, text)).status_code == 403
        session = new_session(server, (f"a.{attached}", text))
        assert server.infer(session_id=session["session_id"]).status_code == 403


@pytest.mark.parametrize("header_name", ["private.mhd", "private.nhdr"])
def test_an_uploaded_header_reads_the_file_that_came_with_it(server, private, header_name):
    files = [(name, private.with_name(name).read_bytes()) for name in (header_name, "private.raw")]
    folder = new_session(server, *files)["session_info"]["image"]
    corrected = load(saved(server.infer(image=f"{folder}/{header_name}")))
    assert_same(corrected, mbfc.correct(SMALL.image, "n4").corrected)


def test_an_uploaded_minc_file_cannot_link_to_another_file(server, private):
    succeeds("correct", private, "-o", "private.mnc", "--method", "n4")
    with h5py.File("link.mnc", "w") as file:
        file["minc-2.0"] = h5py.ExternalLink(str(Path("private.mnc").absolute()), "minc-2.0")
    assert server.infer(("a.mnc", Path("private.mnc").read_bytes())).status_code == 200
    assert server.infer(("a.mnc", Path("link.mnc").read_bytes())).status_code == 403


def test_an_uploaded_archive_cannot_hold_a_link(server, private):
    Path("link.nii.gz").symlink_to(private)
    packed = io.BytesIO()
    with tarfile.open(fileobj=packed, mode="w") as archive:
        archive.add("link.nii.gz")
    files = {"files": ("a.tar", packed.getvalue())}
    assert server.request("PUT", "/session/", {"uncompress": True}, files=files).status_code == 400


# Whom it serves.


def test_it_listens_only_on_the_loopback_address(server):
    assert server.addresses == {"127.0.0.1"}


def test_its_own_pages_may_use_it(server):
    reply = server.infer(image="gre_e1", headers={"Origin": f"http://127.0.0.1:{server.port}"})
    assert reply.status_code == 200


@pytest.mark.parametrize(
    ("origin", "status", "allowed"),
    [(VIEWER, 200, VIEWER), ("http://localhost:3001", 403, None), ("null", 403, None)],
)
def test_pages_of_another_origin_may_use_it_only_if_named(server, origin, status, allowed):
    reply = server.infer(image="gre_e1", headers={"Origin": origin})
    assert reply.status_code == status
    asking = {"Origin": origin, "Access-Control-Request-Method": "PUT"}
    preflight = server.request("OPTIONS", "/datastore/image", headers=asking)
    for answer in (reply, preflight):
        assert answer.headers.get("Access-Control-Allow-Origin") == allowed


@pytest.mark.parametrize(("host", "status"), [("localhost", 200), ("page.example:8000", 403)])
def test_it_answers_only_to_this_machines_name(server, host, status):
    assert server.request("GET", "/info/", headers={"Host": host}).status_code == status


def test_another_page_cannot_embed_its_replies(server):
    embedded = {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Dest": "image"}
    assert server.request("GET", "/info/", headers=embedded).status_code == 403
