"""Images of a test's own, as torchvision's MNIST reads them."""

import struct


def write_mnist(root, part, pixels, labels):
    """`part` is "train" or "t10k", `pixels` a uint8 tensor of 28 × 28 images, `labels` a list."""
    folder, count = root / "MNIST" / "raw", len(labels)
    folder.mkdir(parents=True, exist_ok=True)
    images = struct.pack(">4i", 2051, count, 28, 28) + pixels.numpy().tobytes()
    (folder / f"{part}-images-idx3-ubyte").write_bytes(images)
    (folder / f"{part}-labels-idx1-ubyte").write_bytes(
        struct.pack(">2i", 2049, count) + bytes(labels)
    )
