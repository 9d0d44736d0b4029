"""Denoising with no knobs."""

from typing import Annotated, Literal

from napari_pde.engine.subject import Subject
from napari_pde.filters.definition import Plan, definition_of, public_filter
from napari_pde.filters.parameters import About, SharedEdges
from napari_pde.filters.perona_malik import perona_malik
from napari_pde.tuning.noise import noise_scale


def best_perona_malik(subject: Subject) -> dict[str, object]:
    """The keywords for ``perona_malik`` that denoise this image best."""
    return {
        "kappa": 0.5 * noise_scale(subject),
        "iterations": 8,
        "diffusivity": "charbonnier",
        "gradient": "full",
        "presmooth": 0.6 * subject.grid.finest,
    }


@public_filter("Denoise (automatic)")
def denoise(
    subject: Subject,
    *,
    noise_model: Annotated[
        Literal["gaussian", "rician", "poisson"],
        About(
            "choice", "Noise", "rician for magnitude MRI, poisson for dim fluorescence, otherwise gaussian."
        ),
    ] = "gaussian",
    kappa: Annotated[
        float | None, About("grey", "Edge threshold", "Chosen from the image.", expert=True, typical=0.5)
    ] = None,
    iterations: Annotated[
        int | None, About("count", "Steps", "Chosen from the image.", expert=True, typical=8)
    ] = None,
    shared_edges: SharedEdges = False,
) -> Plan:
    """Remove noise, with parameters chosen from the image alone."""
    best = best_perona_malik(subject) | {
        k: v for k, v in {"kappa": kappa, "iterations": iterations}.items() if v is not None
    }
    plan = definition_of(perona_malik).planner(subject, **best, shared_edges=shared_edges)
    return Plan(plan.scheme, {"kappa": best["kappa"], "iterations": best["iterations"]})
