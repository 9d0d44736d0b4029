"""Small files as microscopes' software lays them out, for which there is no free writer."""

import itertools
import struct

import h5py
import imagecodecs
import numpy as np


def _nikon(name, value):
    kinds = {bool: (1, "?"), int: (2, "i"), float: (6, "d")}
    label = bytes([len(name) + 1]) + f"{name}\0".encode("utf-16-le")
    if isinstance(value, str):
        return b"\x08" + label + f"{value}\0".encode("utf-16-le")
    if not isinstance(value, dict):
        code, layout = kinds[type(value)]
        return bytes([code]) + label + struct.pack(f"<{layout}", value)
    inner = b"".join(_nikon(*pair) for pair in value.items())
    return (
        b"\x0b"
        + label
        + struct.pack("<IQ", len(value), 13 + len(label) + len(inner))
        + inner
        + bytes(8 * len(value))
    )


def write_nd2(path, data, seconds=None, taken=None, claimed_height=None, without=(), colour=False):
    """`data` is time, position, z, channel, y and x, of uint16. In `colour`, channels are components."""
    times, positions, depth, channels, height, width = data.shape
    frames = data.reshape(-1, channels, height, width)[:taken]
    points = {
        f"i{at}": {"dPosX": 100.0 * at, "dPosY": -5.0, "dPosZ": 7.0, "dPosName": f"well {at}"}
        for at in range(positions)
    }
    experiment = {}
    for kind, count, settings in [
        (4, depth, {"dZStep": 2.0}),
        (2, positions, {"Points": points, "bUseZ": True}),
        (1, times, {"dStart": 0.0, "dPeriod": 1.0, "dDuration": 0.0}),
    ]:
        if count > 1:
            inner = {"ppNextLevelEx": {"i0": experiment}} if experiment else {}
            experiment = {"eType": kind, "uLoopPars": {"uiCount": count} | settings} | inner
    attributes = {
        "uiWidth": width,
        "uiWidthBytes": 2 * width * channels,
        "uiHeight": claimed_height or height,
    }
    attributes |= {
        "uiComp": channels,
        "uiBpcInMemory": 16,
        "uiBpcSignificant": 12,
        "uiSequenceCount": len(frames),
    }
    planes = {
        f"a{at}": {
            "sDescription": name,
            "uiColor": shade,
            "uiCompCount": channels if colour else 1,
            "pFluorescentProbe": {
                "m_EmissionSpectrum": {"pPoint": {"p": {"dWavelength": nm, "dTValue": 1.0, "eType": 4}}}
            },
        }
        for at, (name, shade, nm) in enumerate(
            [("DAPI", 0xFF0000, 461.0), ("Cy5", 0x0000FF, 670.0)][: 1 if colour else channels]
        )
    }
    picture = {
        "bCalibrated": True,
        "dCalibration": 0.25,
        "sPicturePlanes": {"uiCount": len(planes), "sPlaneNew": planes},
    }
    clock = np.repeat(1000.0 * np.array(range(times) if seconds is None else seconds), positions * depth)
    chunks = {
        "ImageAttributesLV!": _nikon("SLxImageAttributes", attributes),
        "ImageMetadataSeqLV|0!": _nikon("SLxPictureMetadata", picture),
        "CustomData|AcqTimesCache!": clock.tobytes(),
    } | ({"ImageMetadataLV!": _nikon("SLxExperiment", experiment)} if experiment else {})
    chunks |= {
        f"ImageDataSeq|{at}!": bytes(8) + each.transpose(1, 2, 0).tobytes()
        for at, each in enumerate(frames)
        if at not in without
    }

    def chunk(name, content, room):
        return (
            struct.pack("<IIQ", 0x0ABECEDA, room, len(content)) + name.encode().ljust(room, b"\0") + content
        )

    content, places = chunk("ND2 FILE SIGNATURE CHUNK NAME01!", b"Ver3.0".ljust(64, b"\0"), 32), b""
    for name, each in chunks.items():
        places += name.encode() + struct.pack("<QQ", len(content), len(each))
        content += chunk(name, each, 4072)
    places += b"ND2 CHUNK MAP SIGNATURE 0000001!" + struct.pack("<Q", len(content))
    path.write_bytes(content + chunk("ND2 FILEMAP SIGNATURE NAME 0001!", places, 32))


def leica_image(data, axes, channels=({"LUTName": "Blue"},), extra="", width=None, padding=0):
    """`axes` are of MTZECYXS (E: emission). Voxels are 0.25, 0.5 and 2 µm, z runs down, and t by 3 s."""
    steps = {
        "X": (1, 0.25e-6, "m"),
        "Y": (2, 0.5e-6, "m"),
        "Z": (3, -2e-6, "m"),
        "T": (4, 3, "s"),
        "E": (5, 1e-8, "m"),
        "M": (10, 1, ""),
    }
    content = data = np.ascontiguousarray(data)
    if padding:  # bytes at the end of each row
        rows = data.reshape(*data.shape[: axes.index("Y") + 1], -1).view(np.uint8)
        content = np.pad(rows, [(0, 0)] * (rows.ndim - 1) + [(0, padding)], constant_values=99)
        data = np.ndarray(
            data.shape, data.dtype, content, 0, content.strides[:-1] + data.strides[rows.ndim - 1 :]
        )
    strides, dimensions = dict(zip(axes, data.strides, strict=True)), ""
    for name, length in zip(axes, data.shape, strict=True):
        if name in steps:
            (number, step, unit), length = steps[name], width if width and name == "X" else length
            dimensions += (
                f'<DimensionDescription DimID="{number}" NumberOfElements="{length}" Origin="0" '
                f'Length="{step * (length - 1)}" Unit="{unit}" BitInc="0" BytesInc="{strides[name]}"/>'
            )
    described = ""
    for at, own in enumerate(channels):
        stated = {
            "DataType": 0,
            "ChannelTag": 0,
            "Resolution": 8 * data.itemsize,
            "NameOfMeasuredQuantity": "",
            "Min": 0,
        }
        stated |= {
            "Max": np.iinfo(data.dtype).max,
            "Unit": "",
            "LUTName": "",
            "IsLUTInverted": 0,
            "BitInc": 0,
        }
        stated |= {"BytesInc": at * strides.get("C", data.itemsize)} | own
        dye = f"<ChannelProperty><Key>DyeName</Key><Value>{stated.pop('dye', '')}</Value></ChannelProperty>"
        attributes = " ".join(f'{key}="{value}"' for key, value in stated.items())
        described += f"<ChannelDescription {attributes}>{dye}</ChannelDescription>"
    description = f"<Channels>{described}</Channels><Dimensions>{dimensions}</Dimensions>"
    return (
        f"<Data><Image><ImageDescription>{description}</ImageDescription>{extra}</Image></Data>",
        content.tobytes(),
    )


def write_lif(path, images):
    elements, blocks = "", b""
    for at, (name, (xml, voxels)) in enumerate(images.items()):
        elements += (
            f'<Element Name="{name}">{xml}<Memory Size="{len(voxels)}" MemoryBlockID="B{at}"/></Element>'
        )
        blocks += (
            struct.pack("<IIBQBI", 0x70, 0, 0x2A, len(voxels), 0x2A, 2)
            + f"B{at}".encode("utf-16-le")
            + voxels
        )
    root = f'<Element Name="all"><Children>{elements}</Children></Element>'
    xml = f'<LMSDataContainerHeader Version="2">{root}</LMSDataContainerHeader>'
    path.write_bytes(
        struct.pack("<IIBI", 0x70, 2 * len(xml) + 5, 0x2A, len(xml)) + xml.encode("utf-16-le") + blocks
    )


def write_ims(path, data, levels=1, name="DataSet"):
    """`data` is time, channel, z, y and x. Voxels are 2, 0.5 and 0.25 µm, and times 90 s apart."""

    def describe(group, **texts):
        for key, text in texts.items():
            group.attrs[key] = np.frombuffer(str(text).encode("latin-1"), "S1")

    with h5py.File(path, "a") as file:
        for level, time, channel in np.ndindex(levels, *data.shape[:2]):
            group = file.create_group(f"{name}/ResolutionLevel {level}/TimePoint {time}/Channel {channel}")
            stack = data[time, channel, :, :: 2**level, :: 2**level]
            describe(group, **dict(zip(("ImageSizeZ", "ImageSizeY", "ImageSizeX"), stack.shape, strict=True)))
            padded = np.pad(stack, [(0, -length % 8) for length in stack.shape])
            group.create_dataset("Data", data=padded, chunks=(8, 8, 8), compression="gzip")
        info = file.create_group(name.replace("DataSet", "DataSetInfo"))
        describe(image := info.create_group("Image"), Unit="µm")
        for at, size in enumerate((0.25, 0.5, 2)):
            describe(image, **{f"ExtMin{at}": -10, f"ExtMax{at}": size * data.shape[-1 - at] - 10})
        for at in range(data.shape[1]):
            shown = {"Color": "0.000 1.000 0.200", "ColorRange": "5 900", "LSMEmissionWavelength": "520 nm"}
            describe(info.create_group(f"Channel {at}"), Name=f"dye {at}", **shown)
        start = np.datetime64("2020-01-01T23:59:00.000")
        stamps = {f"TimePoint{at + 1}": str(start + 90_000 * at).replace("T", " ") for at in range(len(data))}
        describe(info.create_group("TimeInfo"), **stamps)


ZEISS_XML = """<ImageDocument><Metadata><Information><Image><Dimensions>
<Channels><Channel Id="a" Name="DAPI"><EmissionWavelength>461</EmissionWavelength></Channel>
<Channel Id="b" Name="Cy5"/></Channels>
<S><Scenes><Scene Index="1" Name="B2"><CenterPosition>10.5,-3</CenterPosition></Scene></Scenes></S>
</Dimensions></Image></Information><Scaling><Items>
<Distance Id="X"><Value>2.5e-7</Value></Distance><Distance Id="Y"><Value>5e-7</Value></Distance>
<Distance Id="Z"><Value>2e-6</Value></Distance></Items></Scaling><DisplaySetting><Channels>
<Channel Id="b"><Color>#FFFF0000</Color></Channel>
<Channel Id="a"><Color>#FF0000FF</Color><High>0.2</High></Channel>
</Channels></DisplaySetting></Metadata></ImageDocument>"""


def zeiss_planes(data, axes, **place):
    """The last two axes of `data` are y and x."""
    indices = itertools.product(*map(range, data.shape[: len(axes)]))
    return [(dict(zip(axes, index, strict=True)) | place, data[index]) for index in indices]


def write_czi(path, planes, zstd=False, stamps=()):
    """Each plane has its place by Zeiss's letters, and in a pyramid a "zoom". Times are 15 s apart."""

    def segment(name, content):
        return struct.pack("<16sqq", name, len(content), len(content)) + content

    body, entries, start = b"", b"", 32 + 512
    for place, plane in planes:
        place, (height, width) = {"X": 0, "Y": 0} | place, plane.shape[:2]
        zoom, sizes = place.pop("zoom", 1), {"X": width, "Y": height}
        kind = 3 if plane.ndim == 3 else {1: 0, 2: 1}[plane.itemsize]
        entry = struct.pack("<2siqii6xi", b"DV", kind, start + len(body), 0, 6 * zstd, len(place))
        for name, at in place.items():
            size = sizes.get(name, 1)
            entry += struct.pack("<4siifi", name.encode(), at, size * zoom if name in sizes else 1, 0, size)
        voxels = plane.tobytes()
        if zstd:
            voxels = b"\x03\x01\x01" + imagecodecs.zstd_encode(voxels[::2] + voxels[1::2])
        clock = f"2020-01-01T10:00:{15 * place.get('T', 0):02d}.1234567Z"
        tags = f"<METADATA><Tags><AcquisitionTime>{clock}</AcquisitionTime></Tags></METADATA>".encode()
        tags *= not stamps
        content = struct.pack("<iiq", len(tags), 0, len(voxels)) + entry.ljust(240, b"\0") + tags + voxels
        body, entries = body + segment(b"ZISRAWSUBBLOCK", content), entries + entry
    metadata = segment(b"ZISRAWMETADATA", struct.pack("<i252x", len(ZEISS_XML)) + ZEISS_XML.encode())
    directory = segment(b"ZISRAWDIRECTORY", struct.pack("<i124x", len(planes)) + entries)
    attachments_at = 0
    if stamps:
        entry = struct.pack("<2s10xq20x8s80s", b"A1", start + len(body), b"CZTIMS", b"TimeStamps")
        times = struct.pack(f"<ii{len(stamps)}d", 8 + 8 * len(stamps), len(stamps), *stamps)
        body += segment(b"ZISRAWATTACH", struct.pack("<i12x", len(times)) + entry + bytes(112) + times)
        attachments_at = start + len(body)
        body += segment(b"ZISRAWATTDIR", struct.pack("<i252x", 1) + entry)
    end = start + len(body)
    places = struct.pack("<ii40xiqqiq", 1, 0, 0, end + len(metadata), end, 0, attachments_at)
    path.write_bytes(segment(b"ZISRAWFILE", places.ljust(512, b"\0")) + body + metadata + directory)
