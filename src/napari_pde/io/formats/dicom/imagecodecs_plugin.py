"""A pydicom decoding plugin that uses imagecodecs, since pydicom's own choice for these codecs is GPL.

pydicom tries it after its other plugins, and itself decodes RLE and, through Pillow, 8-bit JPEG.
"""

import imagecodecs
import numpy as np
from pydicom import uid
from pydicom.pixels import get_decoder
from pydicom.pixels.decoders.base import DecodeRunner

_CODECS = {
    **dict.fromkeys([uid.JPEGExtended12Bit, uid.JPEGLossless, uid.JPEGLosslessSV1], "jpeg"),
    **dict.fromkeys(uid.JPEGLSTransferSyntaxes, "jpegls"),
    **dict.fromkeys(
        [uid.JPEG2000Lossless, uid.JPEG2000, uid.HTJ2KLossless, uid.HTJ2KLosslessRPCL, uid.HTJ2K], "jpeg2k"
    ),
}
# This name and `is_available` are what pydicom asks of a plugin's module.
DECODER_DEPENDENCIES = dict.fromkeys(_CODECS, ("imagecodecs",))


def is_available(syntax: str) -> bool:
    return syntax in _CODECS


def register() -> None:
    for syntax in _CODECS:
        if "imagecodecs" not in get_decoder(syntax).available_plugins:
            get_decoder(syntax).add_plugin("imagecodecs", (__name__, "decode_frame"))


def decode_frame(encoded: bytes, runner: DecodeRunner) -> bytes:
    codec = _CODECS[runner.transfer_syntax]
    # The header says what the colours are, and pydicom converts them.
    unconverted = {"colorspace": "RGB", "outcolorspace": "RGB"}
    options = unconverted if codec == "jpeg" and runner.samples_per_pixel == 3 else {}
    plane = getattr(imagecodecs, f"{codec}_decode")(encoded, **options)
    if codec == "jpegls" and runner.pixel_representation:
        # JPEG-LS has no sign, and pydicom looks for it at the codestream's precision, which may be higher.
        unused = max(0, 8 * plane.itemsize - runner.bits_stored)
        plane = (plane << unused).view(f"i{plane.itemsize}") >> unused
    if runner.samples_per_pixel > 1:
        runner.set_option("planar_configuration", int(plane.shape[-1] != runner.samples_per_pixel))
    if codec == "jpeg2k" and runner.photometric_interpretation in ("YBR_ICT", "YBR_RCT"):
        runner.set_option("photometric_interpretation", "RGB")
    runner.set_option("bits_allocated", 8 * plane.itemsize)
    return bytes(np.ascontiguousarray(plane, plane.dtype.newbyteorder("<")).data)
