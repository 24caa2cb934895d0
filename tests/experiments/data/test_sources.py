"""What is read, what is pointed out, and what is refused."""

import gzip
import struct
from pathlib import Path

import numpy as np
import pytest
import torch
from data_files import (
    Samples,
    as_cifar,
    as_folders,
    as_idx,
    as_npz,
    csv_text,
    idx_bytes,
    npz,
    random_splits,
    save_deep_png,
    save_picture,
    write,
)
from PIL import Image, features

import qcnn_pl as qc
from qcnn_pl.experiments import load_data

SPLITS = random_splits(classes=2)
TRAIN, TEST = SPLITS.values()
TRAIN_IMAGES = "train-images-idx3-ubyte.gz"
LEVELS = np.arange(16).reshape(1, 4, 4)


def two_classes(save, suffix=".png", names=("cat", "dog")):
    for name in names:
        Path("data", name).mkdir(parents=True)
        for number in range(3):
            save(f"data/{name}/{number}{suffix}")
    return "data"


def test_one_set_is_split_evenly_by_class_with_no_overlap():
    data, plain = load_data("digits", validation_fraction=0.1), load_data("digits")
    parts = [data.train_images, data.validation_images, data.test_images]
    assert [len(part) for part in parts] == [1293, 144, 360]
    assert data.test_labels.bincount().min() >= 34
    assert data.validation_labels.bincount().min() >= 13
    assert len(torch.cat(parts).unique(dim=0)) == 1797
    assert torch.equal(data.test_images, plain.test_images)
    assert plain.validation_images is None


def test_a_validation_part_is_held_out_if_there_is_no_test_part():
    data = load_data(as_npz({"train": TRAIN, "val": TEST}))
    assert data.fingerprint == load_data(as_npz(SPLITS)).fingerprint
    assert "validation part is the test" in data.describe()


@pytest.mark.parametrize("name", ["test", "test1", "submission"])
def test_an_unlabelled_folder_is_no_class(name, recwarn):
    as_folders({"train": TRAIN})
    Path("data", name).mkdir()
    save_picture(TEST.x[0], f"data/{name}/0.png")
    data = load_data("data")
    assert (data.classes, len(data.train_labels) + len(data.test_labels)) == (["0", "1"], 6)
    said = data.describe() + "".join(str(warning.message) for warning in recwarn)
    assert name in said.replace("  test:", "").replace("The test", "")


def test_a_table_beside_a_wrapper_folder_does_not_hide_the_classes():
    as_folders({"images": TRAIN})
    write("data/credits.csv", "file,author")
    with pytest.warns(UserWarning, match="passed over.*credits.csv"):
        assert load_data("data").classes == ["0", "1"]


def test_a_train_may_be_a_class():
    with pytest.warns(UserWarning, match="train is read as a class"):
        data = load_data(
            two_classes(lambda to: save_picture(TRAIN.x[0], to), names=("car", "train"))
        )
    assert data.classes == ["car", "train"]


@pytest.mark.parametrize("header", [True, False])
def test_kaggles_pair_of_tables(header):
    write("data/train.csv", csv_text(TRAIN, header))
    write("data/test.csv", csv_text(TEST, header, label_at=None))
    write("data/sample_submission.csv", "ImageId,Label\n1,0\n")
    with pytest.warns(UserWarning, match="passed over.*sample_submission.csv"):
        data = load_data("data")
    assert data.fingerprint == load_data("data/train.csv").fingerprint
    assert "test.csv has 4 unlabelled samples" in data.describe()


def test_a_placeholder_label_is_no_class():
    with pytest.warns(UserWarning, match="labelled '-1', so it counts as unlabelled"):
        data = load_data(as_npz({"train": TRAIN, "test": Samples(TEST.x, [-1] * 4)}))
    assert data.classes == ["0", "1"]


def test_whatever_is_not_read_is_named():
    as_folders(SPLITS)
    write("data/train/fox/0.heic", "an image in a format that is not read")
    write("data/train/0/scan.dcm", "another")
    Path("data/train/1/circle").symlink_to(Path("data/train").resolve())
    with pytest.warns(UserWarning, match="train/1/circle, train/fox, train/0/scan.dcm"):
        assert len(load_data("data").train_labels) == 6
    with pytest.warns(UserWarning, match="passed over: x_extra"):
        load_data(npz(x=TRAIN.x, y=TRAIN.y, x_extra=TEST.x))


def test_the_description_counts_each_split_and_class():
    lines = load_data(as_npz(SPLITS), classes=["cat", "dog"], mean=0.5).describe().splitlines()
    assert lines[0] == "Data: images of 4×4 with 1 channel, in 2 classes."
    assert "become x / 255 − 0.5" in lines[1]
    assert lines[2:] == ["  train: 6 (cat: 3, dog: 3)", "  test: 4 (cat: 2, dog: 2)"]


def test_classes_can_be_put_in_order():
    data, plain = load_data(as_npz(SPLITS), classes=["1", "0"]), load_data("data.npz")
    assert torch.equal(data.test_images[data.test_labels == 0], plain.test_images[2:])


@pytest.mark.parametrize(
    ("save", "suffix"),
    [
        (lambda to: save_deep_png(LEVELS * 16, to), ".png"),
        (lambda to: save_deep_png(LEVELS + 4000, to), ".png"),
        (lambda to: save_deep_png(np.vstack([LEVELS + 1000, LEVELS, LEVELS]), to), ".png"),
        (lambda to: save_picture((300 + 240 * LEVELS).astype(np.float32), to), ".tif"),
        (lambda to: save_picture(np.uint8(np.vstack([0 * LEVELS + 255, 17 * LEVELS])), to), ".png"),
        (lambda to: save_picture(np.uint8(np.vstack([0 * LEVELS, 17 * LEVELS])), to), ".png"),
    ],
    ids=["low 16 bits", "12 bits", "deep colour", "float", "white on clear", "black on clear"],
)
@pytest.mark.filterwarnings("ignore:Once prepared")
def test_every_level_is_kept(save, suffix):
    image = load_data(two_classes(save, suffix)).train_images[0, 0]
    assert len(image.unique()) == 16


@pytest.mark.skipif("avif" not in features.get_supported(), reason="Pillow lacks AVIF")
def test_avif_is_read():
    assert load_data(two_classes(lambda to: save_picture(TRAIN.x[0], to), ".avif")).classes


def test_colour_is_kept_and_sizes_are_evened_only_on_request():
    def save(path):
        size = 4 if "cat" in path else 6
        Image.new("RGB", (size, size), (255, 0, 51)).save(path)

    with pytest.raises(qc.InputError, match=r"dog.0\.png is 6×6.*data\.shape"):
        load_data(two_classes(save))
    data = load_data("data", shape=[3, 2, 2])
    assert data.train_images[0, :, 0, 0].tolist() == pytest.approx([1, 0, 0.2])


def test_accents_have_one_spelling_and_a_stray_label_is_pointed_out():
    rows = ["\u00e9,101", "e\u0301,102", "\u00e9,103", "tea,104", "tea,205", "Total,215"]
    with pytest.warns(UserWarning, match="only one image of each of .'Total'."):
        data = load_data(write("data.csv", "\n".join(["label,pixel", *rows])))
    assert data.classes == ["Total", "tea", "é"]


def test_another_encoding_is_named_by_a_key():
    text = csv_text(Samples(TRAIN.x, np.array(["кошка", "собака"])[TRAIN.y]))
    with pytest.warns(UserWarning, match="Windows-1252.*set data.encoding"):
        load_data(write("data.csv", text.encode("cp1251")))
    assert load_data("data.csv", encoding="Windows-1251").classes == ["кошка", "собака"]


def test_interleaved_colour_needs_its_key():
    source = write("data.csv", csv_text(Samples(np.tile([255, 0, 0], (10, 4)), [0, 1] * 5)))
    assert "see data.channels" in load_data(source, shape=[3, 2, 2]).describe()
    data = load_data(source, shape=[3, 2, 2], channels="last")
    assert data.train_images.mean(dim=(0, 2, 3)).tolist() == [1, 0, 0]


def damaged_idx(content):
    write(f"{as_idx(SPLITS)}/{TRAIN_IMAGES}", content)
    return "data"


def large_photos():
    Image.new("1", (4000, 3000)).save("photo.png")
    for number in range(20):
        write(f"data/{number % 2}/{number}.png", Path("photo.png").read_bytes())
    return "data"


def deep_planes():
    """A TIFF file whose tags say that its 16-bit colours lie in separate planes."""
    Image.new("RGB", (4, 4)).save("planes.tif", tiffinfo={284: 2})
    eight, sixteen = (struct.pack("<3H", *[bits] * 3) for bits in (8, 16))
    return write("planes.tif", Path("planes.tif").read_bytes().replace(eight, sixteen))


def circular_wrapper():
    Path("data").mkdir()
    Path("data/again").symlink_to(Path("data").resolve())
    return "data"


def cut_cifar():
    as_cifar(random_splits(shape=(3, 32, 32), classes=2))
    return Path(write("data/test_batch.bin", b"\0" * 4000)).parent


@pytest.mark.parametrize(
    ("save", "message"),
    [
        (lambda: damaged_idx(idx_bytes(TRAIN.x)[:50]), "train-images.*truncated"),
        (lambda: damaged_idx(gzip.compress(idx_bytes(TRAIN.x))[:50]), "train-images.*truncated"),
        (lambda: damaged_idx(idx_bytes(TEST.x)), "train-images.*4 images but 6 labels"),
        (lambda: damaged_idx(struct.pack(">4I", 0x803, *[10**5] * 3)), "images.*over the limit"),
        (lambda: damaged_idx("<html>"), "train-images.*not an IDX"),
        (deep_planes, "separate planes"),
        (cut_cifar, "test_batch.bin is truncated"),
        (lambda: write("data.npz", Path(as_npz(SPLITS)).read_bytes()[:300]), "npz is truncated"),
        (lambda: npz(x=np.array([print], dtype=object), y=[0]), "pickled"),
        (lambda: npz(x=np.full((2, 4), np.nan), y=[0, 1]), "NaN"),
        (lambda: npz(x=TEST.x, y=[0, 1, np.nan, 1]), "labels that are NaN"),
        (lambda: npz(x=TEST.x, y=[[0, 1], [1, 1], [1, 0], [0, 1]]), "multi-label"),
        (lambda: npz(x=np.ones((2, 5)), y=[0, 1]), r"data\.shape"),
        (lambda: npz(x=np.ones((2, 5, 6, 7)), y=[0, 1]), r"unclear which axis.*data\.channels"),
        (lambda: npz(pictures=TEST.x, kinds=TEST.y), "Name its arrays"),
        (lambda: npz(pictures=TEST.x), "no labels"),
        (lambda: write("data.csv", csv_text(TRAIN)[:-20]), "data.csv, line 7: 12 cells"),
        (lambda: write("data.csv.gz", gzip.compress(b"1,2\n" * 99)[:20]), "csv.gz is truncated"),
        (lambda: write("data.csv", "label,a\n1,2\n0,2,3\n"), "line 3: 3 cells"),
        (lambda: write("data.csv", "label,a\n1,2\n\n0,x\n"), "line 4: 'x' is not"),
        (lambda: write("data.csv", "a,label\n1,2\n0,\n"), "line 3: the label is empty"),
        (lambda: write("data.csv", "label;a\n0;870\n1;3.399\n"), "'3.399'.*thousands"),
        (lambda: write("data.csv", "kind,a\n1,2\n"), "label_column"),
        (lambda: write("data.csv", "0,1,2,3,4\n9,9,9,9,1\n"), "label_column"),
        (lambda: write("data.csv", "".join(f"{n},7,8,9,{n % 2}\n" for n in range(9))), "to -1"),
        (lambda: write("a.csv", "".join(f"{n % 5}0,7,8,9,{n % 2}\n" for n in range(20))), "to -1"),
        (lambda: write("data.csv", "label,a\n"), "holds no images"),
        (lambda: write("data.csv", ""), "holds no table"),
        (lambda: write("data.csv", b"\x81\x00\xff,\x8d"), "data.encoding"),
        (lambda: write("data.csv", "label,a\n1,2\n1,3\n"), "has 1 labels"),
        (lambda: two_classes(lambda to: write(to, "text")), r"0\.png as an image"),
        (lambda: Path(write("data/notes.md", "text")).parent, "not one data set"),
        (lambda: as_folders({"first": TRAIN, "test": TEST}), "with 0, 1 inside"),
        (circular_wrapper, "not one data set"),
        (large_photos, r"20 images.*Set data\.shape"),
        (lambda: "~nobody-at-all/x", "does not exist"),
        (lambda: "mnsit", "Did you mean 'mnist'"),
    ],
)
def test_bad_data_gets_an_error_that_names_the_cause(save, message):
    with pytest.raises(qc.InputError, match=message):
        load_data(save())


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"label_column": "lable"}, "Did you mean 'label'"),
        ({"label_column": 0}, "Count from 1 to 17"),
        ({"encoding": "klingon"}, "not a known encoding"),
        ({"classes": ["a", "b", "c"], "mean": [0.1, 0.2]}, "one for each channel"),
        ({"shape": [1, 15]}, "do not fill"),
    ],
)
def test_a_key_that_does_not_fit_is_refused(keys, message):
    with pytest.raises(qc.InputError, match=message):
        load_data(write("data.csv", csv_text(TRAIN)), **keys)
