"""A link's paths: first by themselves, then again once the geometry says which one is direct."""

from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from hwsync.estimator.core import tuning
from hwsync.estimator.core.scene import Scene
from hwsync.estimator.links import near_field
from hwsync.estimator.links.detection import (
    detection_threshold,
    settled,
    strongest_paths,
    unaliased,
    with_echoes,
)
from hwsync.estimator.links.echoes import Optics
from hwsync.estimator.links.multipath import fit_alone, fit_amplitudes
from hwsync.estimator.links.observations import Observation, reweighted
from hwsync.estimator.links.passband import Passbands, learn_passbands
from hwsync.estimator.links.peaks import (
    DELAY,
    FittedLink,
    Focused,
    measured_rows,
)
from hwsync.estimator.links.reciprocity import reciprocity_of
from hwsync.estimator.links.wavefront import LineOfSight

_WIDE_BAND = 0.04  # RMS bandwidth over the carrier, from which a tilt is as strong as an echo


def first_fits(
    scene: Scene, links: list[Observation], rng: np.random.Generator, echoes: bool = True
) -> list[FittedLink]:
    """Each link's strongest path, and with `echoes` the next few, before any geometry is known."""
    near = near_field.search(scene, [k for k in links if k.near_field_end is not None], rng)
    fitted = []
    for link in links:
        if link in near:
            best, *rivals = near[link]
            clocks = reciprocity_of(link, link.channel)[0] if link.reverse else None
            fitted.append(FittedLink(link, best, tuple(rivals), clocks))
        else:
            fitted.append(_first_fit(link, echoes))
    return fitted


def _first_fit(link: Observation, echoes: bool, weighed: bool = False) -> FittedLink:
    fit, rivals = strongest_paths(link)
    if not weighed and link.band.spread_rad > _WIDE_BAND * link.band.carrier:
        passband = learn_passbands([(link, fit)], Passbands())
        level = fit_amplitudes(
            fit.target._replace(channel=passband.undo(link, fit.channel)), fit.parameters
        )
        if level.energy < fit.energy / 2:
            link, fit = (
                link.with_gain(passband.undo(link, np.ones((len(fit.channel), 1, 1)))),
                level,
            )
    clocks = None
    if link.reverse:
        clocks, weight = reciprocity_of(link, fit.residual)
        if weight != link.reverse.weight and not weighed:
            return _first_fit(reweighted(link, weight), echoes, weighed=True)
    # The direct wave's curvature, which is not yet taken out, must not pass for echoes.
    bend = sum(array.curvature_rad_m for array in link.arrays) / link.distance_m
    faintest = min(max(tuning.FIRST_FAINTEST, bend**2), 0.2)
    if echoes and (not clocks or fit.noise - clocks.noise > faintest / 2):
        fit = with_echoes(link, fit, tuning.FIRST_PATHS, faintest)
    return FittedLink(link, Focused(fit), tuple(Focused(each) for each in rivals), clocks)


def with_direct_path(
    fitted: FittedLink,
    sight: LineOfSight,
    channel: np.ndarray,
    optics: Optics,
    features: np.ndarray,
    peak: int | None,
    earlier: FittedLink | None,
) -> FittedLink:
    """The link refitted with the direct path first.

    Args:
        channel: Focused for `sight`, and free of the hardware's errors.
        features: Where the direct path is: at `peak` if one is there, else by the geometry.
        earlier: The same pair in an earlier snapshot, whose echoes have moved with the direct path.
    """
    link, peaks = fitted.link, fitted.peaks
    if near_field.is_weak(fitted):
        fits = [fitted.best, *fitted.rivals]
        return replace(fitted, best=fits.pop(peak or 0), rivals=tuple(fits))
    if (end := link.near_field_end) is not None:
        source_m = sight.distance_m * sight.directions[end]
        near = near_field.fit_near(link, channel, source_m, features if link.timed else None)
        best, *others = near_field.distinct([fitted.best, *fitted.rivals], near)
        return replace(fitted, best=best, rivals=tuple(others[: tuning.MOST_PEAKS]))

    source, path = peaks.sources[peak or 0]
    direct = _parameters(link, features)
    if link.band.spread_rad and ((peak is not None and not earlier) or not link.timed):
        direct[0] = source.parameters[path, 0]
    rivals = [
        each for each in (fitted.best, *fitted.rivals) if peak is None or each.fit is not source
    ]
    if peak is not None:
        echoes = source.parameters[1:]
        if path:
            echoes = np.concatenate([source.parameters[:path], echoes[path:]])
    elif stands_out(fitted):
        echoes, rivals = fitted.fit.parameters, rivals[1:]
    else:
        echoes = source.parameters[:0]
    target = source.target._replace(channel=np.ascontiguousarray(channel), optics=optics)
    if earlier and set(earlier.link.arrays) == set(link.arrays) and earlier.link.band is link.band:
        moved = earlier.fit.parameters[1:] - earlier.fit.parameters[0]
        if earlier.link.rx != link.rx:
            first = link.band.slopes.shape[1]
            moved[:, first:] = np.roll(moved[:, first:], link.arrays[0].rank, axis=1)
        echoes = direct + moved
    elif not source.focused and len(echoes):
        echoes = unaliased(link, target, target.channel, echoes)
    if len(echoes):
        fit = fit_amplitudes(target, np.concatenate([direct[None], echoes]), 1)
        if peak is None and fit.entries * fit.powers[0] < tuning.PATH_KEPT_SNR * fit.noise:
            return fitted
        fit = fit.optimised(tuning.FINAL_STEPS, 1.0) if earlier else settled(fit)
    else:
        fit = fit_alone(target, direct, 2 * tuning.FINAL_STEPS)
    if peak is None:  # the new path may have run into a peak that was known
        apart = [np.abs((r.fit.parameters[0] - fit.parameters[0]) * fit.spreads) for r in rivals]
        rivals = [r for r, offset in zip(rivals, apart, strict=True) if offset.max(initial=0) > 0.5]
    return FittedLink(link, Focused(fit), tuple(rivals), fitted.reciprocity)


def split(fitted: FittedLink, cosines: np.ndarray | None) -> FittedLink:
    """With an echo in the direct path's main lobe, sought from these cosines, if one is there."""
    fit = fitted.fit
    if cosines is None or not fit.focused:
        return fitted
    offsets = (fit.parameters[1:] - fit.parameters[0]) * fit.spreads
    if (np.vecdot(offsets, offsets) < tuning.GRAZING_RAD**2).any():
        return fitted
    parameters = np.concatenate([fit.parameters, fit.parameters[:1]])
    parameters[-1, -len(cosines) :] += cosines
    pair = fit_amplitudes(fit.target, parameters, len(parameters)).optimised(tuning.FINAL_STEPS)
    chance = chdtri(fit.paths.shape[1], tuning.FALSE_PATHS) / 2
    chance += tuning.ECHOES_BEGET * (not fitted.has_echoes)
    found = fit.energy - pair.energy > chance * pair.noise
    return replace(fitted, best=Focused(pair)) if found else fitted


def deepened(fitted: FittedLink, response: float) -> FittedLink:
    """With every echo that stands out, from the noise and from the `response` of `with_echoes`."""
    link, fit = fitted.link, fitted.fit
    if link.near_field_end is not None:
        return fitted
    deep = with_echoes(link, fit, tuning.MOST_PATHS, tuning.FAINTEST_ECHO, response)
    return fitted if deep is fit else replace(fitted, best=Focused(deep))


def stands_out(fitted: FittedLink) -> bool:
    """Whether the link has a path that a search through noise would not find."""
    return bool(max(fitted.peaks.log_ratio) > detection_threshold(fitted.link) - 2)


def _parameters(link: Observation, features: np.ndarray) -> np.ndarray:
    """A path's delay and cosines."""
    parameters = measured_rows(link) @ features
    if link.band.spread_rad:
        parameters[0] = features[DELAY]
    return parameters
