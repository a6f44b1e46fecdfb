"""Data sets and a box's centre, from files in the forms that people have."""

import gzip
import hashlib
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler
from pathlib import Path
from threading import Thread

import numpy as np
import pytest
import torch
from PIL import Image
from torchvision import datasets, transforms

from tests.mnist_files import write_mnist
from torchnodev import SpecificationError
from torchnodev.cli.config.datasets import build_dataset
from torchnodev.cli.config.evaluation import load_evaluation
from torchnodev.cli.config.problem import load_problem
from torchnodev.search.datasets.dataset import chunks

INPUTS, LABELS = [[0.5, -1.25], [2, 0.125]], [1, 0]


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(data):
    chunk = next(chunks(build_dataset(data, Path(), Path())))
    return chunk.images.tolist(), chunk.labels.tolist()


def centre(value):
    overrides = {"inputs.centre": value, "inputs.radius": 0}
    return load_problem("spiral_linear", overrides).inputs.lower


def pixels(*shape):
    return np.random.default_rng(0).integers(256, size=shape, dtype=np.uint8)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("a,b,label\n0.5,-1.25,1\n2,0.125,0\n", {}),
        ('"Class", "a", "b"\r\n\r\n1, "0.5", −1.25,\r\n,,\r\n0, 2, 1.25e-1,', {}),
        ("sep=;\nRun 3\na;b;label\nm;m/s;-\n0,5;-1,25;1\n2;0,125;0\n", {}),
        (",a,b,target\n0,0.5,-1.25,1\n1,2,0.125,0\n", {}),
        ("0,1,label\n0.5,-1.25,1\n2,0.125,0\n", {}),
        ("0,1,2\n0.5,-1.25,1\n2,0.125,0\n", {"labels": 2, "header": True}),
        ("# made in 2020\n# a b label\n  0.5  -1.25  1.0\n  2  0.125  0.0\n# end\n", {}),
        ("1\t0.5\t-1.25\n0\t2\t0.125\n", {"labels": 0}),
        ("0.5,-1.25,dog\n2,0.125,cat\n", {"labels": -1, "classes": ["cat", "dog"]}),
        ("a,b,label,note\n0.5,-1.25,1,\n2,0.125,0,seen\n", {"inputs": [0, 1]}),
        ("id,b,a,y\nx,-1.25,0.5,1\nz,0.125,2,0\n", {"inputs": ["a", "b"], "labels": "y"}),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_tables(text, options, encoding):
    Path("data.csv").write_bytes(text.encode(encoding))
    assert read({"path": "data.csv", **options}) == (INPUTS, LABELS)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("1,2,0\n", {}, "Give data.labels"),
        ("a,label\n1,0\n2\n", {}, "line 3, has 1 entries"),
        ("a,b,label\n1,2,0\n1,,0\n", {}, "line 3: '' is no number"),
        ("label,a,b\n0,1,\n", {}, "line 2: '' is no number"),
        ("a,b,label\n1,NaN,0\n", {}, "line 2: 'nan' is no number"),
        ("1,NA,0\n1,2,0\n", {"labels": 2}, "line 1: 'NA' is no number"),
        ("a;label\n1,250;0\n", {}, "decimals or thousands"),
        ("a;label\n1.250;0\n2,5;0\n", {}, "decimals or thousands"),
        ("0,1\n2,0\n", {"labels": 1}, "header: true"),
        ("a,label\n1,cat\n", {}, "data.classes"),
        ("a,label\n1,cat\n", {"classes": ["cats"]}, "Did you mean 'cats'"),
        ("a,label\n1,0\n", {"labels": "lable"}, "Did you mean 'label'"),
        ("a,label\n1,0\n", {"shape": [2, 2]}, "does not fit data.shape"),
        ("a,label\n1,0\n", {"divide_by": 0}, "above 0"),
        ("a,label\n1,0\n", {"name": "MNIST"}, "both a name and a path"),
        ("a,label\n", {}, "no rows"),
    ],
)
def test_a_table_that_is_unclear_is_refused(text, options, message):
    Path("data.csv").write_text(text)
    with pytest.raises(SpecificationError, match=message):
        read({"path": "data.csv", **options})


def test_arrays():
    np.save("x.npy", np.asfortranarray(INPUTS, ">f4"))
    np.save("y.npy", np.array(LABELS, np.uint8)[:, None])
    Path("y.txt").write_text("1\n0\n")
    np.savez("plain.npz", INPUTS, LABELS)
    np.savez_compressed("keras.npz", x_train=[[0, 0]], y_train=[0], x_test=INPUTS, y_test=LABELS)
    np.savez("own.npz", u=INPUTS, v=["dog", "cat"])
    for data in (
        {"path": "x.npy", "labels": "y.npy"},
        {"path": "x.npy", "labels": "y.txt"},
        "plain.npz",
        "keras.npz",
        {"path": "own.npz", "inputs": "u", "labels": "v", "classes": ["cat", "dog"]},
    ):
        assert read(data) == (INPUTS, LABELS)


def test_arrays_that_are_unclear_are_refused():
    np.savez("own.npz", u=INPUTS, v=[1, 0, 1])
    np.savez("one.npz", u=[1.0, 0.0])
    np.savez("bytes.npz", x=pixels(2, 3), y=LABELS)
    np.save("objects.npy", np.array([{}]))
    for data, message in (
        ("own.npz", "arrays u, v. Name one of them with data.inputs"),
        ({"path": "own.npz", "inputs": "u", "labels": "v"}, "2 samples, and there are 3 labels"),
        ("one.npz", "has no labels"),
        ("bytes.npz", "divide_by to 255"),
        ("objects.npy", "Python objects"),
        ("absent.npy", "no file absent.npy"),
    ):
        with pytest.raises(SpecificationError, match=message):
            read(data)


def test_channels_that_come_last_are_moved_and_not_mixed():
    stored = pixels(2, 4, 5, 3)
    np.savez("data.npz", x=stored, y=LABELS)
    images, _ = read({"path": "data.npz", "shape": [3, 4, 5], "divide_by": 255})
    assert images == [transforms.ToTensor()(image).tolist() for image in stored]
    with pytest.raises(SpecificationError, match="does not fit"):
        read({"path": "data.npz", "shape": [3, 5, 4], "divide_by": 255})


def write_images(names, *shape):
    for name, image in zip(names, pixels(len(names), *shape), strict=True):
        Path("images", name).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(image).save(Path("images", name))


def test_a_folder_of_images_is_read_as_torchvision_reads_it():
    write_images(["dog/1.png", "cat/2.JPG", "cat/10.png"], 4, 5, 3)
    expected = next(chunks(datasets.ImageFolder("images", transforms.ToTensor())))
    Path("images/cat/._2.png").write_text("what macOS leaves")
    Path("images/cat/notes.txt").write_text("no image")
    assert read("images") == (expected.images.tolist(), [0, 0, 1])
    assert torch.equal(centre("images/dog/1.png"), expected.images[2:].double())
    assert torch.equal(centre({"path": "images", "sample": 1}), expected.images[1:2].double())


def test_grey_images_in_folders_with_numbers():
    write_images(["3/a.png", "7/a.png"], 4, 5)
    with pytest.raises(SpecificationError, match="called 3, 7"):
        read("images")
    images, labels = read({"path": "images", "classes": list(range(10))})
    assert (np.shape(images), labels) == ((2, 1, 4, 5), [3, 7])
    Image.fromarray(np.full((4, 5), 999, np.uint16)).save("deep.png")
    with pytest.raises(SpecificationError, match="more than 8 bits"):
        centre("deep.png")


def test_a_centre_from_a_file():
    Path("row.csv").write_text("x,y\n2,0.1\n")
    Path("column.txt").write_text("2\n0.1\n")
    Path("set.csv.gz").write_bytes(gzip.compress(b"label,x,y\n1,5,5\n0,2,0.1\n"))
    np.save("one.npy", [2, 0.1])
    np.savez("set.npz", x=[[5, 5], [2, 0.1]], y=LABELS)
    sets = [{"path": path, "sample": 1} for path in ("set.csv.gz", "set.npz")]
    for value in ("row.csv", "column.txt", "one.npy", *sets):
        assert centre(value).tolist() == [2, 0.1]
    assert centre({"path": "one.npy", "shape": [1, 2, 1]}).shape == (1, 1, 2, 1)
    for value in ("set.csv.gz", {"path": "set.npz", "sample": 2}):
        with pytest.raises(SpecificationError, match=r"inputs\.centre\.sample, from 0 to 1"):
            centre(value)


def test_a_path_is_relative_to_where_it_is_written():
    Path("problem").mkdir()
    Path("problem/x.csv").write_text("x,y,label\n4,8,1\n2,6,0\n")
    Path("x.csv").write_text("x,y,label\n6,2,0\n")
    model = "model: torch.nn.Identity\n"
    Path("problem/v.yaml").write_text(model + "inputs: {center: x.csv, radius: 0}")
    Path("problem/e.yaml").write_text(model + "data: x.csv\neps: 0")
    for overrides, expected in (({"inputs.center.sample": 1}, 2), ({"inputs.center": "x.csv"}, 6)):
        assert load_problem("problem/v.yaml", overrides).inputs.lower[0] == expected
    for overrides, expected in (({"data.divide_by": 8}, 0.5), ({"data": "x.csv"}, 6)):
        assert load_evaluation("problem/e.yaml", overrides).data[0][0, 0] == expected


@pytest.fixture
def gzipped_mnist():
    """A folder of the four gzipped files, and the test samples as torchvision reads them."""
    for part in ("train", "t10k"):
        write_mnist(Path("plain"), part, torch.tensor(pixels(2, 28, 28)), LABELS)
    Path("zipped").mkdir()
    for file in Path("plain/MNIST/raw").iterdir():
        Path("zipped", f"{file.name}.gz").write_bytes(gzip.compress(file.read_bytes()))
    expected = next(chunks(datasets.MNIST("plain", False, transforms.ToTensor())))
    return Path("zipped"), (expected.images.tolist(), LABELS)


def test_mnist_that_is_still_gzipped(gzipped_mnist):
    folder, expected = gzipped_mnist
    assert read({"name": "mnist", "root": folder}) == expected
    assert len(list(folder.iterdir())) == 4
    file = folder / "t10k-images-idx3-ubyte.gz"
    for damaged in (file.read_bytes()[:-20], gzip.compress(b"<html>")):
        file.write_bytes(damaged)
        with pytest.raises(SpecificationError, match="cut short"):
            read({"name": "MNIST", "root": folder})


@pytest.fixture
def mirror(gzipped_mnist, monkeypatch):
    """Serves the gzipped files on this machine, in the place of torchvision's mirrors."""
    folder = gzipped_mnist[0].absolute()
    files = [(file.name, hashlib.md5(file.read_bytes()).hexdigest()) for file in folder.iterdir()]
    with HTTPServer(
        ("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=folder)
    ) as server:
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(datasets.MNIST, "mirrors", [f"http://127.0.0.1:{server.server_port}/"])
        monkeypatch.setattr(datasets.MNIST, "resources", files)
        Thread(target=server.serve_forever, args=[0.01]).start()
        yield
        server.shutdown()


def test_mnist_is_fetched_only_when_asked_for(gzipped_mnist, mirror):
    _, expected = gzipped_mnist
    with pytest.raises(SpecificationError, match=r"--data\.download true"):
        load_evaluation("mnist")
    assert not Path("data").exists()
    fetched = next(chunks(load_evaluation("mnist", {"data.download": True}).data))
    assert (fetched.images.tolist(), fetched.labels.tolist()) == expected
    assert read("MNIST") == expected
