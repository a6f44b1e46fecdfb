from torchnodev.results.wording import radius


def test_radii_read_as_people_write_them():
    assert [*map(radius, [0, 0.5 / 255, 8 / 255, 0.1, 0.2])] == [
        "0",
        "0.5/255",
        "8/255",
        "0.1",
        "0.2",
    ]
