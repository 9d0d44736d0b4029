"""Making small DICOM files."""

import numpy as np
from pydicom import Dataset, uid
from pydicom.pixels import pack_bits

# Coronal slices 3 mm apart: columns run to the left, rows to the feet, and the normal to the back.
COSINES = [1, 0, 0, 0, 0, -1]
AFFINE = [[0, 0, -0.5, -10], [-3, 0, 0, -20], [0, -2, 0, 30], [0, 0, 0, 1]]


def image(pixels, bits=12, **tags):
    dataset = Dataset()
    dataset.SOPClassUID, dataset.SeriesInstanceUID = uid.MRImageStorage, "1.2.3"
    dataset.set_pixel_data(pixels, "MONOCHROME2", bits)
    dataset.update(tags)
    return dataset


def slice_at(index, pixels, **tags):
    placed = {"ImageOrientationPatient": COSINES, "ImagePositionPatient": [10, 20 + 3 * index, 30]}
    return image(pixels, **placed | {"PixelSpacing": [2, 0.5], "SliceThickness": 1} | tags)


def save(dataset, path, implicit=False):
    path.parent.mkdir(parents=True, exist_ok=True)
    syntax = dataset.file_meta.TransferSyntaxUID
    dataset.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian if implicit else syntax
    dataset.save_as(path, enforce_file_format=True)
    return path


def item(**tags):
    dataset = Dataset()
    dataset.update(tags)
    return dataset


def groups(**sequences):
    return item(**{keyword: [item(**tags)] for keyword, tags in sequences.items()})


def flat(value):
    return np.full((4, 6), value, np.uint16)


def save_volumes(folder, volumes, slices=2):
    """A volume for each set of tags, numbered in that order. Its values are ten times its index, plus z."""
    for number, tags in enumerate(volumes):
        for z in range(slices):
            dataset = slice_at(z, flat(10 * number + z), **{"InstanceNumber": 1 + slices * number + z} | tags)
            save(dataset, folder / f"{number}_{z}.dcm")
    return folder


def enhanced(frames, **tags):
    """From (slice, value, functional groups) for each frame."""
    shared = groups(
        PlaneOrientationSequence={"ImageOrientationPatient": COSINES},
        PixelMeasuresSequence={"PixelSpacing": [2, 0.5]},
        MRTimingAndRelatedParametersSequence={"RepetitionTime": 4.5},
    )
    own = [
        groups(PlanePositionSequence={"ImagePositionPatient": [10, 20 + 3 * z, 30]}, **sequences)
        for z, _, sequences in frames
    ]
    pixels = np.array([flat(value) for _, value, _ in frames])
    return image(
        pixels, SharedFunctionalGroupsSequence=[shared], PerFrameFunctionalGroupsSequence=own, **tags
    )


def segmentation(masks, kind="BINARY", names=("Kidney", "Läsion <2>"), measures=None, **tags):
    """From an array indexed by segment and slice, whose empty frames are omitted."""
    kept = [(s, z) for s, z in np.ndindex(masks.shape[:2]) if masks[s, z].any()]
    numbered = [
        {"SegmentIdentificationSequence": {"ReferencedSegmentNumber": s + 1}} for s in range(len(masks))
    ]
    dataset = enhanced([(z, 0, {} if kind == "LABELMAP" else numbered[s]) for s, z in kept])
    planes = np.array([masks[place] for place in kept])
    dataset.set_pixel_data(planes, "MONOCHROME2", 8)
    if kind == "BINARY":
        dataset.update(
            {"BitsAllocated": 1, "BitsStored": 1, "HighBit": 0, "PixelData": pack_bits(planes.ravel())}
        )
    shared = dataset.SharedFunctionalGroupsSequence[0]
    shared.PixelMeasuresSequence[0].update(measures or {"SpacingBetweenSlices": 3})
    dataset.SpecificCharacterSet, dataset.SegmentationType = "ISO_IR 192", kind
    dataset.SegmentSequence = [item(SegmentNumber=n, SegmentLabel=name) for n, name in enumerate(names, 1)]
    dataset.update(tags)
    return dataset
