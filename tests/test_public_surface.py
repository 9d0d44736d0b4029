"""A program written against a release keeps working: its names stay, and take the same calls."""

import inspect

import numpy as np
import pytest

import napari_pde as pde

# A name that ends in = has a default.
COMMON = "spacing= axes= channel_axis= mask= progress= threads="
RELEASED = {
    "Volume": "data axes= spacing= unit= affine= header= filters= * origin= rgb= channel_names= time_step=",
    "Volume.with_data": "self data record=",
    "Volume.with_spacing": "self spacing unit=",
    "bilateral": f"image sigma sigma_range= * truncate= window= shared_edges= {COMMON}",
    "choose_parameters": "function image / **",
    "closing": f"image radius * scheme= {COMMON}",
    "coherence_enhancing": "image * sigma= integration= kappa= presmooth= iterations= "
    f"shared_edges= {COMMON}",
    "denoise": f"image * noise_model= method= kappa= sigma= scale= noise= offset= shared_edges= {COMMON}",
    "dilation": f"image radius * scheme= {COMMON}",
    "directional_blur": f"image direction sigma * scheme= {COMMON}",
    "edge_enhancing": f"image kappa= * sigma= presmooth= iterations= shared_edges= {COMMON}",
    "erosion": f"image radius * scheme= {COMMON}",
    "estimate_noise": "image * spacing= axes= channel_axis= mask=",
    "evolution": "function image / * frames= progress= **",
    "filter_file": "function source target * spacing= slice_by_slice= mask= dtype= overwrite= threads= "
    "scheduler= progress= **",
    "filter_layer": "layer function * evolution= sweep= progress= **",
    "heat": f"image sigma= * iterations= dt= {COMMON}",
    "opening": f"image radius * scheme= {COMMON}",
    "perona_malik": "image kappa= * iterations= dt= diffusivity= gradient= presmooth= fixed_diffusivity= "
    f"shared_edges= {COMMON}",
    "read": "path * lazy=",
    "sweep": "function image parameter values / * progress= **",
    "write": "path volume * overwrite= dtype= progress=",
}


@pytest.mark.parametrize("name", RELEASED)
def test_a_released_name_takes_the_calls_that_it_took(name):
    public, _, method = name.partition(".")
    assert public in pde.__all__
    function = getattr(getattr(pde, public), method) if method else getattr(pde, public)
    signature, words = inspect.signature(function), RELEASED[name].split()

    def names(among):
        return [word.rstrip("=") for word in among if word not in ("/", "*", "**")]

    positional = names(words[: words.index("*")] if "*" in words else words)
    unnamed = words[: words.index("/")] if "/" in words else []
    assert signature.bind(*positional).arguments == {each: each for each in positional}
    signature.bind(*names(word for word in words if not word.endswith("=")))
    keywords = names(words[len(unnamed) :])
    signature.bind(*unnamed, **dict.fromkeys(keywords + ["kappa"] * ("**" in words)))
    assert set(keywords) <= set(signature.parameters)


def test_a_volume_has_the_attributes_that_it_had():
    fields = "data axes spacing unit affine header filters origin rgb channel_names time_step"
    assert {*fields.split(), "spatial_axes", "channel_axis"} <= set(dir(pde.Volume(np.eye(2))))
